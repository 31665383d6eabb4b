"""A consumer's standing request for rounds of readings."""

from collections.abc import Callable

import attrs

from bridge.points.reading import Round

Listener = Callable[[Round], None]


@attrs.frozen(eq=False)
class Subscription:
    """What `PointStore.subscribe` returns. It lasts through reloads until it is closed.

    It holds names, so it follows a point to its new address or type. A point that a reload removes is left out of the
    rounds until another brings it back. While none of its points exists, there are no rounds.
    """

    device: str
    names: tuple[str, ...]
    every: float
    listener: Listener
    _on_close: Callable[["Subscription"], None]

    def close(self) -> None:
        """No round comes after this. Closing twice does no harm."""
        self._on_close(self)
