"""Opens every volume of a disk in memory, and sums each up in a few words."""

from gffs.volumes.detect import open_disk
from gffs.volumes.errors import HoldsNoFiles, Unreadable
from gffs.volumes.options import VolumeOptions
from tests.lab import MIB, tool
from tests.volumes import disks
from tests.volumes.memory import device_of

DISK = ""
"""The name under which a problem of the disk's own table is given."""


def opened(data, lost=()):
    volumes = {}
    try:
        for volume in open_disk(device_of(data, lost), VolumeOptions()):
            volumes["-".join(volume.path)] = volume
    except Unreadable as error:
        return volumes, error
    return volumes, None


def trees(data, lost=()):
    """The file systems that are read."""
    return {name: each.kind for name, each in opened(data, lost)[0].items() if each.system}


def alarms(data, lost=()):
    """All that makes `extract` exit with 1, unless the volume is blank."""
    volumes, problem = opened(data, lost)
    found = {DISK: str(problem)} if problem else {}
    for name, volume in volumes.items():
        texts = [caveat.text for caveat in volume.caveats if caveat.is_gap]
        if volume.problem and not isinstance(volume.problem, HoldsNoFiles):
            texts.append(str(volume.problem))
        if texts:
            found[name] = "; ".join(texts)
    return found


def disk_of(folder, script, volumes=(), size=16 * MIB):
    path = disks.write_table(disks.blank(folder / "disk", size), script, dict(volumes))
    return bytearray(path.read_bytes())


def by_blkid(folder, data):
    (path := folder / "probed").write_bytes(data)
    return (
        tool("blkid", "-p", "-o", "value", "-s", "TYPE", path, check=False).stdout.decode().strip()
    )
