"""The built-in PyMC models. One function builds both analysts, on different patients."""
