"""How many file descriptors those who watch may take. The rest are the traffic's."""

import resource


def connection_limit(most: int) -> int:
    """For one kind of watcher. The limit is read each time, since it can be changed from outside."""
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return most if limit == resource.RLIM_INFINITY else max(1, min(most, limit // 16))
