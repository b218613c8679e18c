"""What can go wrong. A message is one line: the file, the cause and the remedy."""

import errno
import mmap
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_FEW_DESCRIPTORS = "raise `ulimit -n`, or use fewer --jobs"
_LITTLE_MEMORY = "free some memory, raise `ulimit -v`, or use fewer --jobs"
_SHORTAGE_REMEDIES = {
    errno.EMFILE: _FEW_DESCRIPTORS,
    errno.ENFILE: "end some other programs, or raise fs.file-max",
    errno.ENOMEM: _LITTLE_MEMORY,
    errno.ENOBUFS: _LITTLE_MEMORY,
}
_SPARE_MEMORY = 64 << 20


class Error(Exception):
    """The base of every error that gffs raises on purpose."""


class InputError(Error):
    """The work could not be done: bad usage, or a file that is missing or unusable."""

    def __init__(self, problem: str = "", remedy: str = "") -> None:
        super().__init__(f"{problem}; {remedy}" if remedy else problem)
        self.problem = problem
        """The message without a `remedy` that was given apart, for quoting in another."""


class Outage(InputError):
    """The storage as a whole is gone, locked, archived or replaced. That says nothing about any
    sector, so it never becomes a finding."""


class Shortage(Outage):
    """gffs itself lacks something: descriptors, memory, or a process that it needs.

    Unlike other outages it is not even the fault of one file, so no file may be left out or
    called unusable for it. Code that catches errors broadly calls `raise_if_shortage` first.
    """


class DamageError(Error):
    """The work was refused because the image is not what it should be."""


class TrustError(Error):
    """The matrix is not the one that the expected seal or a trusted key vouches for."""


class GffsWarning(UserWarning):
    """Something that the user should know, but that does not stop the work."""


@contextmanager
def unless_outage() -> Iterator[None]:
    """Suppresses an InputError that says something about the input. An outage says nothing."""
    try:
        yield
    except Outage:
        raise
    except InputError:
        pass


def _own_shortage(error: BaseException) -> str | None:
    """The cause and the remedy, if this very error is a shortage."""
    if isinstance(error, MemoryError):
        return f"{os.strerror(errno.ENOMEM)}; {_LITTLE_MEMORY}"
    if isinstance(error, RuntimeError) and "start new thread" in str(error):
        return "no further thread can start; raise `ulimit -u` and `ulimit -v`, or use fewer --jobs"
    if isinstance(error, ImportError) and "failed to map segment" in str(error):
        return f"a library cannot be loaded into memory; {_LITTLE_MEMORY}"
    number = error.errno if isinstance(error, OSError) else None
    is_from_loader = number is None and isinstance(error, ImportError | OSError)  # it has only text
    for candidate, remedy in _SHORTAGE_REMEDIES.items():
        text = os.strerror(candidate)
        if number == candidate or (is_from_loader and str(error).endswith(text)):
            return f"{text}; {remedy}"
    return None


def shortage_behind(error: BaseException, name: str | None = None) -> Shortage | None:
    """The shortage that is, or led to, this error. `name` is the file that was being worked on."""
    link: BaseException | None = error
    while link is not None:
        if isinstance(link, Shortage):
            return link
        if text := _own_shortage(link):
            return Shortage(f"{name or 'this process'}: {text}")
        link = link.__cause__ or link.__context__
    return None


def raise_if_shortage(error: BaseException, name: str | None = None) -> None:
    if shortage := shortage_behind(error, name):
        raise shortage from None


@contextmanager
def unless_shortage(*kinds: type[Exception], name: str | None = None) -> Iterator[None]:
    """Like `contextlib.suppress`, but a shortage is raised."""
    try:
        yield
    except kinds as error:
        raise_if_shortage(error, name)


def require_spare_memory(name: str | None = None, size: int = _SPARE_MEMORY) -> None:
    """For libraries that do not tell a failed allocation from bad data. No page is touched."""
    with unless_shortage(OSError, name=name):
        mmap.mmap(-1, size, mmap.MAP_PRIVATE).close()


def require_spare_descriptors(count: int) -> None:
    """For libraries that take a file which they could not open for one that is not there."""
    with unless_shortage(OSError), ExitStack() as stack:
        for _ in range(count):
            stack.callback(os.close, os.open(os.devnull, os.O_RDONLY))


def warn(message: str) -> None:
    warnings.warn(message, GffsWarning, stacklevel=2)


def cause(error: BaseException) -> str:
    """An exception in the few words that fit into a message."""
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return " ".join(str(error).split()) or type(error).__name__


def os_error(number: int) -> OSError:
    return OSError(number, os.strerror(number))


def missing_extra(what: str, extra: str) -> InputError:
    return InputError(
        f"{what} needs the optional extra '{extra}'; install it with: "
        f"pip install 'gffs[{extra}]' (in a clone: pip install '.[{extra}]')"
    )
