"""A sealed image to damage, and The Sleuth Kit's own tools as a second opinion on it."""

import os
import re
import tempfile
from pathlib import Path

import gffs
from gffs.files.affected.request import list_affected
from gffs.files.worker.feeds import ViewFeed, mount_feed
from gffs.proof.image.evidence import Evidence
from gffs.proof.report import Report
from gffs.proof.runs import Run, Runs
from gffs.view.view import View
from gffs.volumes.options import VolumeOptions
from tests.lab import SECTOR, damage, tool


def list_files(report, image, matrix, **options):
    """Without a matrix, the image is read as that of a mount is."""
    if matrix is None:
        with open(image, "rb") as file:
            feed = mount_feed(file.fileno(), report)
            return list_affected(report, feed, VolumeOptions(**options))
    with Evidence.open(image, matrix) as evidence, View(evidence, 2) as view:
        return list_affected(report, ViewFeed(view), VolumeOptions(**options))


def all_healed(image):
    """The listing for a mount in which every sector was healed: a map of the whole image."""
    size = image.stat().st_size
    runs = Runs.of([Run(0, size // SECTOR, "corrupt")])
    report = Report(seal="", size=size, sector_size=SECTOR, checked=size // SECTOR, healed=runs)
    return list_files(report, str(image), None)


class Case:
    def __init__(self, original, folder, **options):
        self.original = original
        self.image = folder / "image.dd"
        self.matrix = folder / "image.gffs"
        tool("cp", "--sparse=always", "--no-preserve=mode", original, self.image)
        gffs.seal(self.image, self.matrix, digests=(), **options)

    def sector_of(self, content):
        """The 512-byte sector in which some bytes start."""
        return self.original.read_bytes().index(content) // SECTOR

    def listing(self, *sectors):
        """Damages 512-byte sectors and lists the files."""
        damage(self.image, sectors)
        self.report = report = gffs.verify(self.image, self.matrix)
        listing = list_files(report, str(self.image), str(self.matrix))
        covered = [s for area in listing.areas for s in range(area.first, area.first + area.count)]
        assert covered == [s for r in report.quarantined for s in range(r.first, r.first + r.count)]
        return listing


def ranges(file):
    return [(each.offset, each.length) for each in file.damaged]


def by_path(listing):
    return {f.path + (f":{f.stream}" if f.stream else ""): f for f in listing.files}


def kinds(listing):
    return [area.kind for area in listing.areas]


def sleuth(name, *arguments, **options):
    return os.fsdecode(tool(name, *arguments, **options).stdout)


def block_size(image, offset=0):
    """The unit in which `ifind` counts."""
    return int(re.match(r"(\d+):", sleuth("blkcat", "-s", "-o", offset, image))[1])


def owner(image, block, offset=0):
    """The inode and the names that `ifind` and `ffind` give for a block, if any."""
    address = sleuth("ifind", "-i", "raw", "-o", offset, "-d", block, image).strip()
    if not address[0].isdigit():
        return None
    inode = int(address.split("-")[0])
    names = sleuth("ffind", "-a", "-i", "raw", "-o", offset, image, address).splitlines()
    return inode, {"/" + name.removeprefix("* ").lstrip("/").split(":")[0] for name in names}


def contents(image):
    """Each file, deleted ones too, as `tsk_recover` reads it, and each stream as `icat` does."""
    with tempfile.TemporaryDirectory() as folder:
        tool("tsk_recover", "-e", "-i", "raw", image, folder)
        paths = [path for path in Path(folder).rglob("*") if path.is_file()]
        found = {f"/{path.relative_to(folder)}": path.read_bytes() for path in paths}
    listed = sleuth("fls", "-rpF", "-i", "raw", image)
    for address, path in re.findall(r"^r/r ([\d-]+):\t([^$\n].*:.*)$", listed, re.M):
        found[f"/{path}"] = tool("icat", "-i", "raw", image, address).stdout
    return {path: data for path, data in found.items() if not path.startswith("/$")}


def zero_filled(case):
    """What a `--zero-fill` mount serves, as a file."""
    data, size = bytearray(case.original.read_bytes()), case.report.sector_size
    for run in case.report.quarantined:
        data[run.first * size : (run.first + run.count) * size] = bytes(run.count * size)
    path = case.image.with_name("zero-filled.dd")
    path.write_bytes(data)
    return path
