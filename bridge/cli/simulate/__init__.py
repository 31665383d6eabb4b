"""`fieldbridge simulate`: plays the devices of a config file, on loopback ports and pseudo-terminals.

`placement` gives each link its `local_ports`, and lists what `copy` must change in the file. `lines` serves a link with
its adapter's own `Face`, which takes each setting that the `Driver` has under the same name. Each unit is a `machine`:
a memory whose values are worked out when they are read. `values` chooses which of them move, and `motion` and
`quantities` say how.
"""
