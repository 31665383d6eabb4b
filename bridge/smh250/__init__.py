"""A stand-in for the SMH250 analog module."""
