"""A stand-in for a Sollae ezTCP I/O gateway.

It follows Sollae's application note "Modbus/TCP of ezTCP" (1.1 to 1.7), except for two misprints: the session id reply
has the length 0x0B, not 0x09, and analog address 4 is 30005, not 30004.

The note leaves these open, so they are our own choices: the grammar of macros, the counters' width and edge, the
threshold of a one-bit analog input, the precedence of an output's masters, and 0 as the first session id. A register
write over a macro's output is refused only if it would change that output.
"""
