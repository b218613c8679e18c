"""Opens whatever a volume holds: a file system, or more volumes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from gffs.errors import cause
from gffs.volumes import lvm
from gffs.volumes.device import Device, Malformed, Unproven, Unreadable, Unsupported
from gffs.volumes.filesystems import apple, exfat, ext, fat, iso, ntfs, xfs
from gffs.volumes.interface import FileSystem, Format, Part, VolumeSystem
from gffs.volumes.signatures import foreign_kinds

_FORMATS = (
    *(lvm.FORMAT, ntfs.FORMAT, exfat.FORMAT, xfs.FORMAT, apple.APFS),
    *(fat.FORMAT, ext.FORMAT, iso.FORMAT, apple.HFS_PLUS),
)
_HEADERS_END = 34 << 10
_DEEPEST = 2


@dataclass(frozen=True)
class Opened:
    """A volume, with its file system, or the volumes that it holds, or why there is neither."""

    name: str
    device: Device | None
    kind: str = ""
    system: FileSystem | None = None
    holder: VolumeSystem | None = None
    problem: Unreadable | None = None
    is_shared: bool = False
    """Its `device` is that of a container, which it shares with others."""


@contextmanager
def parsing() -> Iterator[None]:
    """Whatever nonsense in a structure makes a reader raise, it is that structure's fault."""
    try:
        yield
    except Unreadable:
        raise
    except MemoryError:  # an absurd size in a structure, or a real shortage
        raise Malformed("the parser ran out of memory on it") from None
    except Exception as error:
        raise Malformed(f"its structures make no sense ({cause(error)})") from None


def _recognised(device: Device) -> tuple[Format, Device] | None:
    """A header that is lost is read from its copy."""
    found = [each for each in _FORMATS if each.matches(device, each.header[0])]
    if not found or device.is_lost(*found[0].header):
        for each in _FORMATS:
            copies = each.header_copies(device) if device.is_lost(*each.header) else ()
            for copy in (at for at in copies if at > 0 and each.matches(device, at)):
                return each, device.with_copy(each.header, copy)
    if found[:1] == [apple.HFS_PLUS] and device.is_lost(*iso.FORMAT.header):
        return None  # a hybrid disc, undamaged, would show its other tree
    return (found[0], device) if found else None


def _system(
    name: str, device: Device, kind: str, opener: Callable[[], FileSystem], shared: bool
) -> Opened:
    try:
        with parsing():
            system = opener()
    except Unreadable as error:
        return Opened(name, device, kind, problem=error, is_shared=shared)
    return Opened(name, device, system.name, system, is_shared=shared)


def open_volume(name: str, device: Device, depth: int = 0) -> Iterator[Opened]:
    """The volume, and then those within it."""
    foreign = foreign_kinds(device.peek)
    found = None if "BitLocker" in foreign else _recognised(device)
    if found is None:
        kind = " and ".join(foreign)
        problem: Unreadable = Unsupported(f"it holds {kind}, which gffs cannot read")
        if not kind:
            is_lost = device.is_lost(0, _HEADERS_END)
            problem = Unproven() if is_lost else Unsupported("it holds nothing that gffs knows")
        yield Opened(name, device, kind, problem=problem)
        return
    format_, readable = found
    if opener := format_.open:
        yield _system(name, device, format_.family, lambda: opener(readable), False)
        return
    parts: list[Part] = []
    holder, failure = None, None
    try:
        with parsing():
            holder = format_.split(readable) if format_.split and depth < _DEEPEST else None
            parts += holder.parts() if holder else ()
    except Unreadable as error:
        failure = error
    yield Opened(name, device, format_.family, holder=holder, problem=failure)
    for part in parts:
        inner = f"{name}-{part.name}"
        if part.device is None:
            yield Opened(inner, None, problem=part.problem)
        elif part.open:
            yield _system(inner, part.device, format_.family, part.open, True)
        else:
            yield from open_volume(inner, part.device, depth + 1)
