"""From the user's files to a checked, immutable configuration. Nothing here opens a link."""
