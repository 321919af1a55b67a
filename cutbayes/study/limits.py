"""Sizes past which an input is far more likely a mistake than a study."""

MAX_SUBGROUPS = 100
MAX_LEVELS = 100
MAX_COVARIATE_TERMS = 300
MAX_SOURCES = 20
