"""A progress bar for reading files."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn

from monitor.files import STDIN, file_and_sheet, named_files


@contextmanager
def reading_progress(sources: Sequence[str]) -> Iterator[Callable[[int], None] | None]:
    """Gives the `on_progress` for these sources; None unless standard error is a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    columns = ("Reading", BarColumn(), DownloadColumn(), TimeRemainingColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as progress:
        task = progress.add_task("", total=_total_size(sources))
        yield lambda count: progress.advance(task, count)


def _total_size(sources: Sequence[str]) -> int | None:
    """None if one is a pipe, or cannot be read; its reader says which."""
    files = [file_and_sheet(file)[0] for source in sources for file in named_files(source)[1]]
    try:
        if STDIN in files or not all(Path(file).is_file() for file in files):
            return None
        return sum(Path(file).stat().st_size for file in files)
    except OSError:
        return None
