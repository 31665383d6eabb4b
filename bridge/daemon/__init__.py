"""The daemon's life: start, reload and stop."""
