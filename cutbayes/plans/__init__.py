"""Prespecified analyses, written as TOML."""
