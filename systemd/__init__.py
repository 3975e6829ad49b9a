"""The unit files, which `plait service` reads. Private."""
