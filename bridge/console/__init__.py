"""The shell of a running bridge."""
