"""Cells are plants with handshakes, second addresses and logins, whose bridge is stopped, killed or loses power.

The cells and their rules have these limits:

- On a serial line or behind a gateway, a short power loss may show nothing. Requests may then reach a locked device,
  until it has missed `retries` + 5 in a row. A PLC there takes at least 2 s to restart.
- The programs hold a record still until it is answered, wait for that without limit, and leave the answers to the
  bridge. Every handshake has both `done` and `failed`, in bits that share no Modbus register.
- Only devices on a connection of their own have two addresses.
- No broker answers, so a record is followed only as far as the disk.
"""
