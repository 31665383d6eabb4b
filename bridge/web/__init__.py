"""Metrics and the status page. Loaded only with [web]."""
