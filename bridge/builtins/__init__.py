"""Devices that live inside the bridge."""
