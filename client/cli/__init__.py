"""The `plait` command. Private."""
