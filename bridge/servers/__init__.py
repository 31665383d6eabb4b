"""The faces of the bridge that answer requests."""
