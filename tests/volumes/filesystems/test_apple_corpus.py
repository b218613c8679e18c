"""HFS+ and APFS as macOS wrote them, against The Sleuth Kit and 7-Zip."""

import re
import stat

import pytest

from tests.lab import corpus, run, tool, unpacked
from tests.volumes.examiner import Case, sleuth
from tests.volumes.filesystems.walked import Walked

HFS = ["dfvfs/hfsplus.raw", "dfvfs/hfsplus_zlib.dmg", "go-apfs-v2/hfs-apm.img.gz"]
APFS = ["dfvfs/apfs.raw", "newtua-apfs/apfs_content.bin", "newtua-apfs/apfs_decmpfs.bin"]
APFS += ["dmgwiz/input_zlib.dmg"]


def bare_volume(name, folder):
    if name.endswith(".dmg"):
        tool("qemu-img", "convert", "-O", "raw", corpus(name), source := folder / "disk")
    else:
        source = unpacked(name)
    data = source.read_bytes()
    if table := sleuth("mmls", "-a", source, check=False):
        start, _, count = map(int, re.findall(r"\d{10}", table)[-3:])
        data = data[start * 512 : (start + count) * 512]
    (folder / "volume").write_bytes(data)
    return folder / "volume"


@pytest.mark.parametrize("name", HFS + APFS)
def test_names_bytes_times_and_owners_are_those_of_the_sleuth_kit(name, tmp_path):
    image = bare_volume(name, tmp_path)
    walked, where = Walked(image.read_bytes()), [image]
    if name in APFS:
        where = ["-B", re.search(r"APSB Block Number: (\d+)", sleuth("pstat", image))[1], image]
    assert (walked.problems, walked.unlisted) == ({}, [])
    assert not [each for each in walked.system.caveats if each.is_gap]
    assert re.search(f"Name.*: {walked.system.label}", sleuth("fsstat", *where))
    ours = {path.replace("\r", "^"): path for path in walked.nodes if path}
    for row in sleuth("fls", "-r", "-m", "/", *where).splitlines():
        _, named, inode, mode, owner, group, size, *times = row.split("|")
        named, _, target = named.partition(" -> ")
        node = walked.nodes[path := ours.pop(named)]
        assert (walked.inodes[path], node.target or "") == (int(inode), target)
        if path.startswith("/$"):
            continue
        assert (node.owner, node.group) == (int(owner), int(group))
        assert stat.filemode(node.stored_mode)[1:] == mode[3:]
        assert [(time or 0) // 10**9 for time in node.times] == list(map(int, times))
        if name in APFS:
            stored = re.findall(r"\.(\d{9}) \(", sleuth("istat", *where, inode))
            assert [node.times[n] % 10**9 for n in (3, 1, 2, 0)] == list(map(int, stored[:4]))
        if path in walked.files:
            assert walked.files[path] == tool("icat", *where, inode, check=size != "0").stdout
    assert not ours
    case = Case(image, tmp_path)
    run("extract", case.image, case.matrix, tmp_path / "out", code=0)


@pytest.mark.parametrize("name", ["dfvfs/hfsplus.raw", "dfvfs/apfs.raw"])
def test_attributes_and_resource_forks_are_those_of_7zip(name, tmp_path):
    tool("7zz", "x", "-sns", f"-o{tmp_path}", corpus(name))
    theirs = {path.name: path.read_bytes() for path in tmp_path.rglob("*:*")}
    files = Walked(corpus(name).read_bytes()).files
    ours = {path.rpartition("/")[2]: data for path, data in files.items() if ":" in path}
    theirs = {key.replace(":rsrc", ":com.apple.ResourceFork"): v for key, v in theirs.items()}
    ours.pop(":purgeable-drecs-fixed", None)  # 7-Zip leaves out the root folder
    assert ours == theirs and len(ours) == 2
