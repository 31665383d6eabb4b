"""Points to an MQTT broker through a spool on disk, and commands from it.

A round from the point store passes through `intake`, `spool`, `sender` and `wire`. Behind `spool`, a thread runs
`store`, with its `database` and `ledger`. A table with a trigger has no subscription: its handshake runs `triggered`,
which offers the spool a `record`. A write passes through `command`, which parses it, and `commands`, which hands it to
the point store.

One `service` lasts through reloads. It has a `session` for each connection, which uses these:

    wire                       requests and answers, over `transport` (TCP, TLS, WebSockets) and `packets` (paho)
    limits, flight, liveness   what the broker supports, how many bytes the line should hold, and whether it is alive
    control                    sends the status, metas, results and subscriptions
    history                    remembers what the broker has hung up on, and paces the next tries
    inbox                      subscribes to commands, and tells a retained one from a live one

`outbox` decides which message goes next, with `pace` for the drain rate and `refusals` for what the broker will not
take. `backoff` decides when to dial again. These four have no I/O and no clock.
"""
