"""Links carry bytes: TCP, UDP, TLS and serial ports. They know no protocol."""
