"""The event loop: one reactor for all connections, timers, the clock, and pacing of long work."""
