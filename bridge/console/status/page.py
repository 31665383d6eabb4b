"""What `status` has to say. It is made first and sent afterwards, so that a slow console holds no snapshot."""

import attrs

from bridge.console.syntax import Output, Rows
from bridge.observe.columns import fitted, wrapped


@attrs.frozen
class TextTable:
    columns: list[str]
    rows: Rows


Page = list[str | TextTable]


def height(page: Page, width: int) -> int:
    return sum(
        len(wrapped(each, width, "  ") if isinstance(each, str) else fitted(each.columns, each.rows, width))
        for each in page
    )


async def send(page: Page, out: Output) -> None:
    for each in page:
        await (out.text(each) if isinstance(each, str) else out.table(each.columns, each.rows))
