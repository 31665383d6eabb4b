"""The daemon: it joins servers to devices as one file says."""
