"""Paths, the TOML file and defaults. Private."""
