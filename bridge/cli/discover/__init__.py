"""`fieldbridge discover`: finds the units on a serial line whose speed and format are unknown."""
