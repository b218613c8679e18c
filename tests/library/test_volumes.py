import errno
import os
import stat
from pathlib import PurePosixPath

import pytest

import gffs
from tests.lab import Case, damage
from tests.volumes import disks
from tests.volumes.disks import FILES
from tests.volumes.trees import contents, copied

LINKS = {"absolute": "/docs/letter.txt", "up": "../../docs", "loop": "loop", "dangling": "nothing"}


@pytest.fixture(scope="module")
def disk(tmp_path_factory):
    folder = tmp_path_factory.mktemp("library")
    tree = disks.plant_unix(folder / "tree")
    for name, target in LINKS.items():
        (tree / name).symlink_to(target)
    os.utime(tree / "tiny.txt", (1_000_000_000, 1_500_000_000))
    ext = disks.ext(folder / "ext.dd", "ext4", "-Lhome", tree=tree)
    return disks.partitioned(folder / "disk.dd", "gpt", [ext, disks.blank(folder / "b", 1 << 20)])


@pytest.fixture
def case(disk, tmp_path):
    return copied(disk, tmp_path)


@pytest.fixture
def root(case):
    with gffs.open(*case.paths) as image:
        yield image.volumes[0].root


def sector_of(case, data):
    return case.original.index(data) // 512


def test_the_volumes_are_those_of_a_mount(case):
    with gffs.open(*case.paths) as image:
        rows = [(v.name, v.type, v.label, v.size, v.problem, bool(v.root)) for v in image.volumes]
        assert image.volumes_problem is None
        assert image.volumes[0].open().pread(4096, 0) == case.original[1 << 20 :][:4096]
    assert rows == [
        ("4", "ext4", "home", 10 << 20, None, True),
        ("6", None, None, 1 << 20, "it is blank", False),
    ]


def test_a_walk_gives_what_a_mount_shows(case, root):
    found = {}
    for folder, _, files in root.walk():
        found[str(folder.relative_to(root))] = ("folder",)
        for path in map(folder.joinpath, files):
            what = ("link", str(path.readlink())) if path.is_symlink() else (path.read_bytes(),)
            found[str(path.relative_to(root))] = what
    with case.mounted("--files"):
        assert found == contents(case.folder / "files/4")
    assert found["docs/letter.txt"] == (FILES["docs/letter.txt"],)


def test_paths_behave_as_those_of_pathlib(root):
    letter = root / "docs/deep/../letter.txt"
    assert letter.resolve() == root / "docs" / "letter.txt" == (root / "absolute").resolve()
    assert (letter.name, letter.stem, letter.suffix) == ("letter.txt", "letter", ".txt")
    assert (root / "up/letter.txt").read_bytes() == FILES["docs/letter.txt"]
    assert (root / "absolute").readlink() == PurePosixPath("docs/letter.txt")
    status = (root / "tiny.txt").stat()
    assert (status.st_size, status.st_mtime, status.st_mtime_ns) == (100, 1.5e9, 15 * 10**17)
    assert stat.S_ISREG(status.st_mode)
    assert letter.stat().st_ino == (root / "link.txt").stat().st_ino
    assert not any((root / name).exists() for name in ("loop", "dangling", "tiny.txt/x", "x"))
    assert [str(each) for each in root.rglob("s*.bin")] == ["/docs/deep/down/secret.bin"]
    assert sorted(root.glob("**/down/*")) == [root / "docs/deep/down/secret.bin"]
    assert [str(folder) for folder, _, _ in (root / "docs").walk(top_down=False)] == [
        *("/docs/deep/down", "/docs/deep", "/docs")
    ]
    assert (root / "tiny.txt").read_text("latin-1")[:8] == FILES["tiny.txt"][:8].decode("latin-1")


@pytest.mark.parametrize(
    ("name", "mode", "number"),
    [("x", "rb", errno.ENOENT), ("docs", "rb", errno.EISDIR), ("tiny.txt", "wb", errno.EROFS)],
)
def test_an_error_names_the_path(root, name, mode, number):
    with pytest.raises(OSError, match=f"'/{name}'") as raised:
        (root / name).open(mode)
    assert raised.value.errno == number


def test_a_bad_sector_fails_its_own_reads_or_is_zero_filled(case):
    large = FILES["large.bin"]
    damage(case.image, [sector_of(case, large[1024:1100])])
    with gffs.open(*case.paths) as image, (image.volumes[0].root / "large.bin").open("rb") as file:
        assert file.read(1024) == large[:1024]
        with pytest.raises(OSError, match="Input/output error"):
            file.read(1)
        assert file.pread(5000, 1536) == large[1536:6536]
    with gffs.open(*case.paths, zero_fill=True) as image:
        data = (image.volumes[0].root / "large.bin").read_bytes()
        assert data == large[:1024] + bytes(512) + large[1536:]
        assert image.report().zero_filled.sectors == 1


def test_a_folder_that_has_lost_names_is_never_taken_for_whole(case):
    damage(case.image, [sector_of(case, b"a rather long name 7.txt")])
    with gffs.open(*case.paths) as image:
        root, errors, seen = image.volumes[0].root, [], []
        with pytest.raises(OSError, match="Input/output error"):
            (root / "many/a rather long name 7.txt").exists()
        with pytest.raises(OSError, match="/many"):
            seen.extend(str(folder) for folder, _, _ in root.walk())
        assert "/docs/deep/down" in seen
        assert len(list(root.walk(on_error=errors.append))) == len(seen)
        assert [each.errno for each in errors] == [errno.EIO]


def test_nothing_is_read_once_the_image_is_closed(case):
    with gffs.open(*case.paths) as image:
        path = image.volumes[0].root / "large.bin"
        file = path.open("rb")
    for read in file.read, path.read_bytes, lambda: image.volumes:
        with pytest.raises(ValueError, match="closed"):
            read()


def test_a_file_that_shares_its_space_with_another_is_not_served(tmp_path):
    image = disks.ext(tmp_path / "image.dd", "ext2", commands=["copy_inode tiny.txt empty"])
    with gffs.open(*Case.sealed(tmp_path, image).paths) as opened:
        (volume,) = opened.volumes
        with pytest.raises(OSError, match="Input/output error"):
            (volume.root / "empty").read_bytes()
        assert volume.problem
