"""One link's traffic: whose turn it is, what is sent, and what its replies mean.

These modules decide, with no I/O:

    queue                      which waiting job goes next
    outcome                    what the end of a try means
    liveness                   whether a unit is dead, and which requests are backed off (expected to fail again)
    login                      whether a unit is locked, and how long to wait after a refused login
    concealment                which frames may show a password
    write_history              whether a write is a new command, a moving value or a repeat
    admission, budget          whether a request that is expected to fail may be sent, and whose turn that is
    matching, late_replies     whether a frame may be an echo, or the reply to a request that timed out
    planner, cover             which transactions serve a set of reads or writes
    learned_limits, recovery   what a unit will not take, and the search that finds it out
    sharing                    which waiting reads can go as one

These act on the decisions:

    device, transactions       turn reads and writes into orders, and run a plan
    channel                    takes each order in as a job, and keeps the link busy
    gate                       holds a locked unit's jobs until it has confirmed its login and `on_connect`
    transport                  sends frames, matches replies and keeps the timeouts
    completion                 finishes or retries a job, and counts its try for or against the unit
    connector, takeover        supply the connection, also where the device dials in
    failover                   tests a device's addresses, so that `links.choice` can choose among them
    unit, units, cache         hold all that is known of the link's units
"""
