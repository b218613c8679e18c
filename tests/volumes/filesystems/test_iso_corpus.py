"""The public ISO 9660 images against xorriso."""

import shlex
import stat

import pytest

from tests.lab import corpus, tool
from tests.volumes.filesystems.discs import read, volumes

SOUND = ["dfvfs/iso9660.raw", "isolyzer/iso9660_apple.iso"]


@pytest.mark.parametrize("name", [*SOUND, "isolyzer/iso9660_udf_hfs.iso"])
def test_names_bytes_times_owners_and_label_agree_with_xorriso(name, tmp_path):
    image, out = corpus(name), tmp_path / "out"
    tool("xorriso", "-osirrox", "on", "-indev", image, "-extract", "/", out)
    reading = read(data := image.read_bytes())
    theirs = {str(path.relative_to(out)): path for path in out.rglob("*")}
    assert reading.problems == {} and set(reading.nodes) == {"", *theirs}
    assert reading.files == {n: path.read_bytes() for n, path in theirs.items() if path.is_file()}
    for each, path in theirs.items():
        assert reading.nodes[each].times[1] == path.stat().st_mtime_ns
    listed = tool("xorriso", "-indev", image, "-find", "/", "-exec", "lsdl").stdout.decode()
    for mode, _, owner, group, *_, path in map(shlex.split, listed.splitlines()):
        if (node := reading.nodes[path[1:]]).stored_mode is not None:
            ours = stat.filemode(node.stored_mode), node.owner, node.group
            assert ours == (mode, int(owner), int(group))
    about = tool("isoinfo", "-d", "-i", image).stdout.decode()
    assert f"Volume id: {volumes(data)['0'].label}\n" in about
