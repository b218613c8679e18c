"""Opens the disk inside an AFF4 image or a virtual disk."""

from collections.abc import Callable
from functools import partial

from gffs.errors import InputError
from gffs.sources.containers import is_aff4, virtual_format
from gffs.sources.local.spelling import as_listed
from gffs.sources.sectors import read_head_and_tail
from gffs.sources.source import Source


def inside_openers(location: str, file: Source) -> list[Callable[[], Source]]:
    """An opener for each container that `file`, which lies at `location`, claims to be.

    There can be two, because the disk in a fixed VHD may itself start like a container.
    """
    head, tail = read_head_and_tail(file)
    openers: list[Callable[[], Source]] = []
    for format_ in dict.fromkeys([virtual_format(head, tail), virtual_format(b"", tail)]):
        if format_:
            from gffs.sources.virtual.source import VirtualDisk

            openers.append(partial(VirtualDisk, location, format_, file.is_uncached))
    if is_aff4(head, tail):
        from gffs.sources.aff4.source import Aff4Source

        openers.append(partial(Aff4Source, location, file.is_uncached))
    return openers


def require_inside(location: str, file: Source) -> Source:
    if not (openers := inside_openers(as_listed(location), file)):
        raise InputError(
            f"{file.name}: it is not an AFF4, qcow2, VMDK, VHD, VHDX, VDI or DMG file, or it is "
            "cut short; use a complete one, or leave out --inside"
        )
    return openers[0]()
