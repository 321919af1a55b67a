"""Immutable results. Plots, reports and sensitivity analyses are functions of them."""
