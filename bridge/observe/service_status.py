"""What a service says of itself. The console, the page and the metrics show it without knowing the service."""

from collections.abc import Mapping, Sequence
from typing import Literal

import attrs

from bridge.observe.health import Record


@attrs.frozen
class ServiceFault:
    """A cause of trouble that lasts, such as a full disk. It is listed among the faults until it ends."""

    subject: str  # what is in trouble, such as an address or "spool"
    message: str
    since: float | None = None  # the time of day at which it began, if that is known


@attrs.frozen
class Metric:
    """One Prometheus sample, published as `fieldbridge_SERVICE_NAME`. Samples of one name differ in their labels."""

    kind: Literal["gauge", "counter"]
    name: str  # a counter's name ends in _total
    meaning: str
    value: float
    labels: Mapping[str, str] = attrs.Factory(dict)


@attrs.frozen(kw_only=True)
class ServiceStatus:
    """A service at one instant. Its name, state and last error are not here, because its `Health` has them.

    Empty texts are left out wherever they would be shown, so a service need not filter them.
    """

    title: str = ""  # its heading in `status NAME` and on the page; the default is its name
    address: str = ""  # where it listens, or what it connects to
    notes: Sequence[str] = ()  # the last column of its row in `status`
    details: Sequence[tuple[str, str]] = ()  # the labels and texts of `status NAME`
    card: Sequence[str] = ()  # the facts on its card on the page; the default is `notes`
    requests: int = 0  # this and `errors` fill the two columns of `status --all`
    errors: int = 0
    faults: Sequence[ServiceFault] = ()  # being down is listed as a fault already, and needs no entry here
    metrics: Sequence[Metric] = ()
    fields: Record = attrs.Factory(dict)  # its section of /api/status, beside state, since and last_error
    summary: Record = attrs.Factory(dict)  # if it has one, /healthz gives that under its name, beside its state
