"""The devices that the bridge asks, and the queue in front of each link."""
