"""The built-in model: a list of named terms, read by the regressions and by the PyMC models."""
