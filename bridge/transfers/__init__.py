"""Copies from one device to another, with their status bits and fallbacks."""
