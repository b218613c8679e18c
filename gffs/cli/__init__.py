"""The command line: the only place that prints, and the one switch that picks the exit code."""

import gc
import os
import signal
import sys
import warnings
from typing import NoReturn

import click

from gffs.cli import console
from gffs.cli.root import root
from gffs.errors import (
    DamageError,
    Error,
    GffsWarning,
    TrustError,
    cause,
    require_spare_memory,
    shortage_behind,
)
from gffs.sources.local.standard_streams import reserve_standard_streams

_COMPLETION = "_GFFS_COMPLETE"
_MEMORY_TO_START = 96 << 20  # numpy's OpenBLAS exits with 1, our code for damage, if it gets none


class _Terminated(KeyboardInterrupt):
    pass


def _terminate(*_: object) -> NoReturn:
    raise _Terminated


def _run(arguments: list[str]) -> tuple[int, str | None]:
    """The exit code and the last word. A command returns whether it found damage."""
    try:
        require_spare_memory(size=_MEMORY_TO_START)
        with root.make_context("gffs", arguments) as context:
            return int(bool(root.invoke(context))), None
    except click.exceptions.Exit as done:
        return done.exit_code, None
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return 2, None
    except click.UsageError as error:
        path = error.ctx.command_path if error.ctx else "gffs"
        return 2, f"{' '.join(error.format_message().split())} See `{path} --help`."
    except (KeyboardInterrupt, click.Abort) as stop:
        return 128 + (signal.SIGTERM if type(stop) is _Terminated else signal.SIGINT), "interrupted"
    except Exception as error:  # Python's own exit code, 1, would claim that damage was found
        return _failure(error)


def _failure(error: Exception) -> tuple[int, str]:
    if shortage := shortage_behind(error):  # whatever it was taken for on its way here
        return 2, str(shortage)
    if isinstance(error, Error):
        code = 1 if isinstance(error, DamageError) else 3 if isinstance(error, TrustError) else 2
        return code, str(error)
    if isinstance(error, OSError):
        return 2, f"{error.filename or 'the system'}: {cause(error)}; mend that, and try again"
    if os.environ.get("GFFS_DEBUG"):
        sys.excepthook(type(error), error, error.__traceback__)
    return 2, f"internal error: {error!r}; please report it, with the output of GFFS_DEBUG=1"


def main() -> NoReturn:
    reserve_standard_streams()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # numpy's pool is unused, and slow to start
    gc.set_threshold(100_000)  # imports make many objects and no garbage
    if request := os.environ.get(_COMPLETION):
        from click.shell_completion import shell_complete

        sys.exit(shell_complete(root, {}, "gffs", _COMPLETION, request))
    signal.signal(signal.SIGTERM, _terminate)
    warnings.simplefilter("default", GffsWarning)
    warnings.showwarning = lambda message, *_, **__: console.tell(f"warning: {message}")
    code, message = _run(sys.argv[1:])
    if message:
        console.tell(message)
    gc.freeze()  # spares the collections at exit
    sys.exit(code)
