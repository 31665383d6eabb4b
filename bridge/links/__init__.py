"""Links carry bytes over TCP, UDP, TLS and serial ports. They know no protocol.

A `Link` (link.py) is a source of connections: it dials, listens or opens a port. It hands each `Connection`
(connection.py) to its `LinkUser`, which is a server or a device's channel. Start with those two files.
"""
