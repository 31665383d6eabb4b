"""Compares the source tree with each release, by running the same files and scripts on both.

`make compat` installs the releases from git into build/compat, so it needs the history and, once, a package index.
`ARGS=NAME` runs one scenario. `ARGS=--record` renews `recorded`, which a changed scenario or a new commit in
releases.py calls for. `make test` compares the tree with those recordings, without the scenarios marked quick=False.

Frames, exit statuses, `check --csv`, the output of other commands, JSON, metrics, MQTT messages and stored files are
compared. Times, ports, the version and counts that depend on time are masked. Of a help text only the commands and
options count, and of an error only its line. The log, TLS, UDP, Modbus ASCII and MQTT 5 are not compared.

An addition passes. Any other difference fails unless corrections.py lists it, and so does an entry that matches
nothing. Where two releases differ, the tree follows the later one, and `check` must warn of a file that this affects.
"""
