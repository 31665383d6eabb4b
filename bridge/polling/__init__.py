"""The schedule of what the bridge reads on its own timers."""
