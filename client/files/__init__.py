"""The files behind `plait import`, `export`, `backup` and `restore`. Nothing here is public."""
