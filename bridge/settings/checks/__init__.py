"""What loads, but may not work as meant: the warnings, and the figures that `check` prints."""
