"""Plants with MELSEC PLCs as source and target, and with MELSEC clients: all four families, 3E and 4E, TCP and UDP.

With `on_plc_stop = "fail"`, a command's wait counts from the reads of SD203 that follow it. A doubled 3E reply over TCP
comes together with the first, since a later one cannot be detected.
"""
