"""A progress bar that counts paths."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def path_bar(label: str | None, paths: int) -> Iterator[Callable[[float], None] | None]:
    """Yield the function that advances a bar on standard error, or None if it has no label."""
    if label is None:
        yield None
        return
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TextColumn("{task.completed:,.0f}/{task.total:,} paths"),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(
        *columns, console=console.Console(stderr=True), redirect_stdout=False
    ) as bar:
        task = bar.add_task(label, total=paths)
        yield lambda done: bar.advance(task, done)
