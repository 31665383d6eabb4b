"""The one snapshot of how the bridge is doing, which the console, the page and the metrics show."""
