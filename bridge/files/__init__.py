"""TOML, text and tables as people save them, and the errors that name their lines."""
