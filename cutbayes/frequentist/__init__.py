"""Estimates without sampling, on arrays with a leading batch of studies."""
