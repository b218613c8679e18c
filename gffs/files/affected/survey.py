"""The parser's process: reads a request, and answers for one volume after the other."""

import json
import os
import sys
from dataclasses import replace

from gffs.errors import cause
from gffs.intervals import Intervals
from gffs.volumes.affected.message_writer import MessageWriter
from gffs.volumes.affected.protocol import AreaKind, Message, Request
from gffs.volumes.affected.proven_disk import ProvenDisk
from gffs.volumes.affected.readers import examine_with_readers
from gffs.volumes.affected.region import Region
from gffs.volumes.affected.sleuthkit import is_recognised, open_systems
from gffs.volumes.affected.sleuthkit.owners import find_owners
from gffs.volumes.child import confine
from gffs.volumes.listing import Volume
from gffs.volumes.partitions import find_volumes, lost_volumes
from gffs.volumes.signatures import foreign_kinds, is_beyond_sleuth_kit

_SPARE_HEADER = 4096  # NTFS keeps a copy of its boot sector just past its end


def examine(request: Request, messages: MessageWriter) -> None:
    disk = ProvenDisk(request)
    whole = Region(disk, messages, 0, disk.size)

    def finish_volume() -> None:
        if disk.newly_unproven:
            messages.incomplete(
                "sector {} is not quarantined in the report, but could not be proven when the "
                "parser read it",
                f"{min(disk.newly_unproven)[0] // request.sector_size:,}",
            )
            disk.newly_unproven.clear()
        messages.end()

    layout = find_volumes(whole)
    finish_volume()
    volumes = [*layout.volumes, *layout.remains]
    in_force = Intervals.of((each.offset, each.offset + each.size) for each in layout.volumes)
    for number, volume in enumerate(volumes):  # it grows by what is found behind file systems
        region = whole.part(volume.offset, volume.size)
        if number < request.first_volume or not region.damage:
            continue
        messages.begin(number, volume)
        try:
            if number < len(layout.volumes):
                end = _examine_volume(number, volume, region)
                volumes += lost_volumes(region, Intervals([end + _SPARE_HEADER], [region.size]))
            else:
                _examine_remains(number, volume, region, in_force.scaled(1, -volume.offset))
        except Exception as error:  # any nonsense in the structures; the other volumes go on
            messages.incomplete("the parser failed on its file system ({})", cause(error))
        finish_volume()


def _examine_volume(number: int, volume: Volume, region: Region) -> int:
    """Returns where its file systems end."""
    if is_beyond_sleuth_kit(region.read):
        names: dict[str, int] = {}

        def begin(within: str, kind: str) -> None:
            inner = replace(volume, filesystem=kind.lower() or None, name=within or None)
            region.messages.begin(number, inner, names.setdefault(within, len(names)))

        examine_with_readers(region, begin)
        return region.size
    ends = []
    for system in open_systems(region):
        region.messages.begin(number, replace(volume, filesystem=system.name))
        find_owners(system)
        ends.append(system.size)
    return max(ends, default=region.size)


def _examine_remains(number: int, volume: Volume, region: Region, in_force: Intervals) -> None:
    """A volume that only an earlier table names, or none."""
    if is_recognised(region):
        _examine_volume(number, volume, region)
    elif kinds := foreign_kinds(region.read):
        region.messages.claim(AreaKind.UNKNOWN, region.damage)
        region.messages.incomplete("it holds the remains of {}", " and ".join(kinds))
    elif outside := region.damage - in_force:
        region.messages.claim(AreaKind.UNKNOWN, outside)
        region.messages.incomplete("only an earlier table names it, and it holds no file system")


def main() -> None:
    confine()
    request = Request(**json.load(sys.stdin.buffer))
    with os.fdopen(os.dup(1), "wb") as pipe:
        os.dup2(2, 1)  # The Sleuth Kit prints some of its complaints
        messages = MessageWriter(pipe, request.size)
        try:
            examine(request, messages)
        except Exception as error:
            messages.incomplete("it could not be examined ({})", cause(error))
        messages.send(Message.DONE)
    os._exit(0)


if __name__ == "__main__":
    main()
