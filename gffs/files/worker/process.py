"""Starts and confines the process that parses untrusted structures."""

import os
import resource
import select
import signal
import subprocess
import sys
from collections.abc import Sequence

from gffs.errors import Shortage, cause
from gffs.sources.local.standard_streams import reserve_standard_streams

_STARTED = b"gffs: the parser has started\n"
_START_SECONDS = 120


class CannotStart(Shortage):
    """The parser has not seen a byte of the image, so the image is not the cause."""

    def __init__(self, why: str) -> None:
        super().__init__(
            f"the parser of file systems could not be started ({why}); "
            "check the limits in `ulimit -a`, and the installation of gffs[files]"
        )
        self.why = why


def command(module: str) -> list[str]:
    # -P: the working directory may hold files from the evidence, which must never be imported.
    return [sys.executable, "-P", "-m", module]


def start(words: Sequence[str]) -> "subprocess.Popen[bytes]":
    """Returns once the child has loaded its code and called `confine`, or raises CannotStart."""
    try:
        process = _spawn(words)
    except OSError as error:
        raise CannotStart(cause(error)) from None
    try:
        _await_start(process)
    except BaseException:
        process.kill()
        process.communicate()
        raise
    return process


def _await_start(process: "subprocess.Popen[bytes]") -> None:
    assert process.stdout
    said, poll = b"", select.poll()
    poll.register(process.stdout, select.POLLIN)
    while not said.endswith(_STARTED):
        if not poll.poll(_START_SECONDS * 1000):
            raise CannotStart(f"it was silent for {_START_SECONDS} seconds")
        if not (more := process.stdout.read(1 << 16)):
            last_line = os.fsdecode(said).strip().rpartition("\n")[2]
            raise CannotStart(last_line or f"it {ending(process.wait())}")
        said += more


def _spawn(words: Sequence[str]) -> "subprocess.Popen[bytes]":
    """With unbuffered pipes. It gets our own search path, and so finds the same gffs."""
    reserve_standard_streams()
    path = os.pathsep.join(entry for entry in sys.path if os.path.isabs(entry))
    return subprocess.Popen(
        words,
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"},
    )


def confine() -> None:
    """The child's first call, which ends with telling the parent that it has started.

    From here on a crash leaves no evidence in a core file, a runaway leaves memory for the report,
    and what the libraries print on standard error is dropped.
    """
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    half = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    if soft == resource.RLIM_INFINITY or soft > half:
        resource.setrlimit(resource.RLIMIT_DATA, (half, hard))
    sys.stdout.flush()
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), 2)
    os.write(1, _STARTED)


def ending(status: int) -> str:
    if status >= 0:
        return f"ended early with status {status}"
    return f"crashed ({signal.strsignal(-status) or f'signal {-status}'})"
