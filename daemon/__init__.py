"""The `plaitd` process. Private: programs use the control socket."""
