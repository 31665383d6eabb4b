"""The OPC UA server: [opcua] and [[expose]]. asyncua runs in a child process, whose code is in `server`.

asyncua needs asyncio, and takes seconds of processor time to start, so the bridge itself never imports it.

    part, settings, plan            read the tables, and give each point one node and one subscription
    service, process, launch        start the child, carry its messages, and replace it when it dies or hangs
    messages                        the protocol of the pipes between the two processes
    intake, feed, mapping           queue the point store's rounds, and send the nodes and values that have changed
    writes                          queues clients' writes for each device, and hands them to the point store
    certificates, trust, commands   the server's certificate, the clients', and the console's commands for them

In `server`, the channels, logins and sessions are our own, in place of asyncua's: see `security`, `processor`,
`endpoints`, `access`, `registry` and `sessions`.
"""
