"""The built-in PyMC models. One builder serves both analysts, on different patients."""
