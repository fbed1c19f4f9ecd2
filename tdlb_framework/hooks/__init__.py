"""The hook specifications, and the registry of plugins."""
