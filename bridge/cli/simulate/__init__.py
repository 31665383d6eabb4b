"""`fieldbridge simulate`: plays the devices of a config file, on loopback ports and pseudo-terminals."""
