"""A stand-in for the SMH250 analog module.

It follows a scan of the manual, parts of which cannot be read. Where that is unclear, these are our own choices:

- Port mode 3 has the ports 0-7.
- Ports are only averaged, though the manual has methods for temperature and humidity on some.
- RTU answers only the unit id in `slave`, since the bus may be shared.
- The RTU speed is the server's `baud`. The manual prints 19600, and probably means 19200.
- Modbus registers go high byte first, as the manual's text says. A reply that it prints shows the opposite.
"""
