"""The OPC UA server: [opcua] and [[expose]]. asyncua runs in a child process, whose code is in `server`."""
