"""Compile and run any PyMC model, optionally tilted along one weighted average."""
