"""Limits the connections of consoles and browsers, so that they cannot use up the traffic's file descriptors."""

import resource


def connection_limit(most: int) -> int:
    """At most a sixteenth of the limit on open files. That is read each time, since `prlimit` can change it."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return most if limit == resource.RLIM_INFINITY else max(1, min(most, limit // 16))
