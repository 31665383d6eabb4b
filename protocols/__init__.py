"""The protocols, the neutral request model in which they meet, and the adapter interface. Nothing here does I/O."""

__version__ = "1.2.0"
