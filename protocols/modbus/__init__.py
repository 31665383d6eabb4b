"""Modbus, in its three framings."""
