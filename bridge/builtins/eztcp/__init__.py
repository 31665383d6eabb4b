"""A stand-in for a Sollae ezTCP I/O gateway."""
