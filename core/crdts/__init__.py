"""Store types: the one interface, the built-in types and the registry of plug-ins."""
