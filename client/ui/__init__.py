"""The dashboard that `plait ui` serves. Nothing here is public."""
