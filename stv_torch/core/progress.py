"""Progress bars, on stderr and only on request."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

Item = TypeVar("Item")


def tracked(items: Iterable[Item], total: int | None, label: str, shown: bool) -> Iterator[Item]:
    """`items`, with a bar if `shown`."""
    if not shown:
        yield from items
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    console = Console(stderr=True, emoji=False)
    bar = Progress(*columns, console=console, redirect_stdout=False, redirect_stderr=False)
    task = bar.add_task(escape(label), total=total)
    with bar:
        for item in items:
            bar.advance(task)
            yield item
