"""The soak: clients, transfers and MQTT use a real bridge while its devices misbehave. run.py starts it.

The faults stay within what a bridge can detect: TCP data bytes are not corrupted, and a serial device never answers
once the next request is on the line. Each value holds its own address and the number of its last write, so the checker
can judge every reply, and every write that reaches a device. Any of these findings fails the run:

- A wrong value: one that the device has not held since the request left. With `max_age`, one that is too old, or older
  than an acknowledged write.
- A write that was acknowledged and lost, done twice or out of order, or done although it was refused as busy.
- A write that is done over `max_wait` + 0.5 s after it was sent, except the one that a pause may catch as it leaves.
- An error other than busy or silent, or a false failure of the one device that never misbehaves.
- A copy that the source never held, a status 1 over a stale copy, or a fallback under a status 1.
- A request that is never answered, or a connection that is dropped without a reload of its server.
- A served, copied or published point that the device did not hold within 1.5 s of its stated time.
- A lost message, a `seq` that is used twice, or an end of publishing. A missing `seq` is the broker's loss only if the
  killed broker had acknowledged it.
- A command that is lost, done twice, out of order, old, refused but done, or without exactly one result.
- Totals that differ: every request, message and command must end in exactly one named outcome.
- A failed reload or an internal error in the log.
- Under 90% served on any server, device or kind of request, or a transfer or the cache that is never seen to work. On a
  crowded machine, the device with `in_flight = 8` can fall just under that.
- A leak: 2 MB or 3 descriptors more in the last quarter than in the second, in a run of a minute or more.

Rules about time are waived while the soak's own process stalls. `--bug NAME` plants a bug from bugs.py, and the run
must then fail.
"""
