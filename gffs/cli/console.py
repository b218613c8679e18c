"""Results go to standard output; progress, warnings and errors go to standard error."""

import os
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress

from gffs.errors import InputError, cause
from gffs.text import printable

Rows = Iterable[tuple[str, object]]

_PATIENCE = 0.3  # seconds: quick work gets no bar, and does not pay for loading one
_REFRESH = 0.1


def tell(message: str) -> None:
    with suppress(OSError, AttributeError):
        sys.stderr.write(f"gffs: {printable(message)}\n")
        sys.stderr.flush()


def emit(chunks: Iterable[str], for_people: bool = True) -> None:
    """Text for people follows the locale; every other format is UTF-8."""
    if sys.stdout is None:
        return
    encoding = sys.stdout.encoding if for_people else "utf-8"
    try:
        for chunk in chunks:
            sys.stdout.buffer.write(chunk.encode(encoding, "backslashreplace"))
        sys.stdout.buffer.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or Python would try again at exit
        if not isinstance(error, BrokenPipeError):  # a reader who left does not change the verdict
            raise InputError(f"standard output: {cause(error)}; send it elsewhere") from error


def show(
    format_: str,
    document: Mapping[str, object],
    headline: str,
    rows: Rows = (),
    disclosure: Mapping[str, object] | None = None,
) -> None:
    """A command's result: `document` as JSON, or a sentence and the rows that have a value.

    What a report has on a `disclosure` comes before all else.
    """
    if disclosure and format_ == "json":
        document = {"disclosure": disclosure, **document}
    elif disclosure:
        emit([f"{disclosure['statement']}\n"])
    if format_ == "json":
        import json

        emit([json.dumps({"schema": 1, **document}, indent=2), "\n"])
        return
    filled = [(label, printable(str(value))) for label, value in rows if value not in (None, "")]
    width = max((len(label) for label, _ in filled), default=0)
    emit([f"{printable(headline)}\n", *(f"  {label:{width}}  {text}\n" for label, text in filled)])


def _bar(label: str, stack: ExitStack) -> Callable[[int, int | None], None]:
    from rich import console, progress

    bar = progress.Progress(
        label,
        progress.BarColumn(),
        progress.DownloadColumn(binary_units=True),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
        console=console.Console(stderr=True),
        transient=True,
        auto_refresh=False,
        redirect_stdout=False,
    )
    task = stack.enter_context(bar).add_task(label, total=None)
    return lambda done, total: bar.update(task, completed=done, total=total, refresh=True)


@contextmanager
def progress(label: str, quiet: bool) -> Iterator[Callable[[int, int | None], None]]:
    """A callback for the bytes done and their total. It draws on a terminal only."""
    wanted = not quiet and os.isatty(2)
    due = time.monotonic() + _PATIENCE
    draw = None

    def update(done: int, total: int | None) -> None:
        nonlocal due, draw
        if wanted and time.monotonic() >= due:
            draw = draw or _bar(label, stack)
            draw(done, total)
            due = time.monotonic() + _REFRESH

    with ExitStack() as stack:
        yield update
