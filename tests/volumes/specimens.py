"""A small, sound volume of each file system and layer, for random damage and for the fuzzer."""

import os
import shutil

from tests.lab import MIB, corpus, tool
from tests.volumes import disks
from tests.volumes.shadow_volumes import ntfs_with_copies


def _prototype(folder):
    """The lines of a protofile of mkfs.xfs for a folder. It takes no space in a name."""
    for path in sorted(folder.iterdir()):
        name = path.name.replace(" ", "_")
        if path.is_dir():
            yield from (f"{name} d--755 0 0", *_prototype(path))
        else:
            yield f"{name} ---644 0 0 {path.rename(path.with_name(name))}"
    yield "$"


def xfs(path, *options):
    tree, proto = disks.plant(path.with_suffix(".tree")), path.with_suffix(".proto")
    proto.write_text("\n".join(["none", "0 0", "d--755 0 0", *_prototype(tree), ""]))
    below_300_mb = {"TEST_DIR": "1", "TEST_DEV": "1", "QA_CHECK_FS": "1"}
    blank = disks.blank(path, 32 * MIB)
    tool("mkfs.xfs", "-q", *options, "-p", proto, blank, env=os.environ | below_300_mb)
    return path


def pending_journal(path):
    """ext4 with a committed transaction that has not been written in place."""
    disks.ext(path, "ext4", "-O", "^metadata_csum")
    blocks = path.with_suffix(".blocks")
    blocks.write_bytes(path.read_bytes()[2048:4096])
    commands = f"jo\njw -b 2,3 {blocks}\njw -r 3\njc\n"
    tool("debugfs", "-w", "-f", "-", path, input=commands.encode())
    return path


def _from_corpus(name):
    return lambda path: shutil.copyfile(corpus(name), path)


def _tiny(path):
    tool("mkfs.vfat", volume := disks.blank(path.with_suffix(".fat"), MIB))
    return volume


def _labelled(path, label):
    script = f"label: {label}\n16065,16065\n" if label == "sun" else f"label: {label}\n2048,2048\n"
    start = 16065 * 512 if label == "sun" else MIB
    return disks.write_table(disks.blank(path, 24 * MIB), script, {start: _tiny(path).read_bytes()})


def _by_hand(path, *structures):
    disk = bytearray(MIB) + _tiny(path).read_bytes()
    for at, data in structures:
        disk[at : at + len(data)] = data
    path.write_bytes(disk)
    return path


def apm(path):
    def entry(start, count, kind):
        numbers = b"".join(each.to_bytes(4) for each in (2, start, count))
        return (b"PM\0\0" + numbers + bytes(32) + kind).ljust(88, b"\0") + (0x33).to_bytes(4)

    entries = (512, entry(1, 63, b"Apple_partition_map")), (1024, entry(2048, 2048, b"DOS_FAT_12"))
    return _by_hand(path, (0, b"ER\2\0"), *entries)


def bsd(path):
    magic, place = (0x82564557).to_bytes(4, "little"), (2048).to_bytes(4, "little")
    return _by_hand(path, (512, magic), (644, magic + b"\0\0\1\0"), (660, place + place))


FILE_SYSTEMS = {
    "ntfs": [disks.ntfs],
    "ext": [
        disks.ext,
        lambda path: disks.ext(path, "ext2"),
        lambda path: disks.ext(path, "ext4", "-O", "^metadata_csum,inline_data"),
    ],
    "xfs": [xfs, lambda path: xfs(path, "-m", "crc=0")],
    "fat": [
        lambda path: disks.fat(path, 2 * MIB),
        lambda path: disks.fat(path, 34 * MIB, "-F32", "-s1"),
    ],
    "exfat": [disks.exfat],
    "iso": [lambda path: disks.iso(path, "-R", "-J"), disks.iso],
    "hfs": [_from_corpus("dfvfs/hfsplus.raw")],
    "apfs": [_from_corpus("dfvfs/apfs.raw")],
}
"""Those without checksums let a change reach further into a reader."""

LAYERS = {
    "journal": [pending_journal],
    "vss": [ntfs_with_copies],
    "lvm": [lambda path: disks.lvm(path, dict.fromkeys("ab", _tiny(path).read_bytes()))],
    "tables": [
        lambda path: disks.partitioned(path, "dos", [_tiny(path)] * 3),
        lambda path: _labelled(path, "gpt"),
        lambda path: _labelled(path, "sun"),
        apm,
        bsd,
    ],
}
