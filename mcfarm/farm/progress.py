"""A progress bar that counts paths."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def path_bar(label: str, paths: int, *, shown: bool) -> Iterator[Callable[[int], None] | None]:
    """Yield the function that advances a bar on standard error, or None if none is shown."""
    if not shown:
        yield None
        return
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TextColumn("{task.completed:,}/{task.total:,} paths"),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(
        *columns, console=console.Console(stderr=True), redirect_stdout=False
    ) as bar:
        task = bar.add_task(label, total=paths)
        yield lambda done: bar.advance(task, done)
