"""Values by name: reading, writing and watching points."""
