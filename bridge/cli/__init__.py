"""The fieldbridge command."""
