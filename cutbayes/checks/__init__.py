"""The checks that every result carries. docs/checks.md explains each threshold."""
