"""Which device answers a request, and how its values are converted."""
