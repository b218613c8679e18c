"""`mount --files` against the drivers that wrote the file systems, and against The Sleuth Kit."""

import os
import random
import re
import stat

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gffs
from tests.lab import MIB, SECTOR, corpus, damage, loop_device, mounted, result, tool
from tests.volumes import disks
from tests.volumes.disks import FILES, filling
from tests.volumes.trees import FAILED, assert_original_or_failed, contents, copied, kernel_mount


def fill(root, has_links=True):
    (disks.plant_unix if has_links else disks.plant)(root)
    for number in range(300):
        (root / f"docs/entry {number}").write_bytes(filling(number, number))
    os.utime(root / "tiny.txt", ns=(1, 1_234_567_890_120_000_000))
    if has_links:
        (root / "docs/up").symlink_to("../tiny.txt")


def by_kernel(kind, size):
    def make(path):
        tool(f"mkfs.{kind}", "-q", disks.blank(path, size))
        with kernel_mount(path, path.with_suffix(".mnt")) as root:
            fill(root)
            return contents(root, times=True)

    return make


def by_ntfs_3g(path):
    tool("mkfs.ntfs", "-FQq", disks.blank(path, 8 * MIB))
    with disks.fuse(
        path.with_suffix(".mnt"), "ntfs-3g", "-o", "no_detach,compression", path
    ) as top:
        fill(top)
        (top / "packed").mkdir()
        os.setxattr(top / "packed", "system.ntfs_attrib_be", (0x810).to_bytes(4, "big"))
        (top / "packed/words").write_bytes(b"".join(b"%d words\n" % n for n in range(30_000)))
        return contents(top, times=True)


def by_exfat_fuse(path):
    tool("mkfs.exfat", "-c", "4096", disks.blank(path, 8 * MIB))
    with loop_device(path) as device:
        with disks.fuse(path.with_suffix(".new"), "mount.exfat-fuse", "-d", device) as root:
            fill(root, has_links=False)
        with disks.fuse(path.with_suffix(".mnt"), "mount.exfat-fuse", "-d", device) as root:
            return contents(root, times=True)


DRIVERS = {
    "ext4": by_kernel("ext4", 16 * MIB),
    "xfs": by_kernel("xfs", 300 * MIB),
    "ntfs": by_ntfs_3g,
    "exfat": by_exfat_fuse,
}


def only_volume(case):
    (root,) = (case.folder / "files").iterdir()
    return root


@pytest.mark.parametrize("kind", DRIVERS)
def test_the_tree_has_the_names_bytes_and_times_that_the_driver_shows(kind, tmp_path):
    original = DRIVERS[kind](tmp_path / "made.img")
    case = copied(tmp_path / "made.img", tmp_path)
    with case.mounted("--files"):
        assert contents(only_volume(case), times=True) == original


@pytest.mark.parametrize("name", ["fat12", "fat32", "fat-4k", "ext2", "ntfs-4k", "rock-ridge"])
def test_a_lazy_mount_shows_what_was_planted(image, name, tmp_path):
    case = copied(image(name), tmp_path)
    with case.mounted("--files", "--lazy"):
        found = contents(only_volume(case))
    live = FILES.keys() - {"docs/deep/down/secret.bin"} if name == "ext2" else FILES
    assert all(found[path] == (FILES[path],) for path in live)


@pytest.mark.parametrize(
    "name",
    [
        *("fatfs/fat12.img", "fatfs/fat16.img", "ntfs/testfs1"),
        *("dfvfs/ext2.splitraw.000", "dfvfs/hfsplus.raw", "dfvfs/iso9660.raw", "dfvfs/ext2.E01"),
    ],
)
def test_the_corpus_holds_the_files_that_the_sleuth_kit_recovers(name, tmp_path):
    path = corpus(name)
    tool("tsk_recover", "-a", path, tmp_path / "theirs")
    theirs = {
        file: what
        for file, what in contents(tmp_path / "theirs").items()
        if what != ("folder",) and not re.search(r"(^|/)(\$|\^)|link|LINK|:", file)
    }
    gffs.seal(path, tmp_path / "matrix")
    with mounted(path, tmp_path / "matrix", tmp_path / "m", "--files"):
        volumes = [contents(root) for root in (tmp_path / "m/files").iterdir()]
    ours = {file.lower(): what for found in volumes for file, what in found.items()}
    assert theirs and FAILED not in ours.values()
    assert {file: ours.get(file.lower()) for file in theirs} == theirs


@pytest.mark.parametrize("name", ["pytsk/tsk_volume_system.raw", "imagemounter/test.mbr"])
def test_the_partitions_of_the_corpus_are_those_of_mmls(name, tmp_path):
    case = copied(corpus(name), tmp_path)
    table = tool("mmls", "-a", case.image).stdout.decode()
    numbers = [int(number) for number in re.findall(r"^(\d+):", table, re.MULTILINE)]
    with case.mounted("--files"):
        raw = {file.name: file.read_bytes() for file in (case.folder / "volumes").iterdir()}
        assert FAILED not in contents(case.folder / "files").values()
    assert numbers and raw == {f"{n}.dd": tool("mmcat", case.image, n).stdout for n in numbers}


def test_apfs_is_read_and_its_damage_is_named(tmp_path):
    case = copied(corpus("dfvfs/apfs.raw"), tmp_path)
    with case.mounted("--files"):
        found = contents(only_volume(case))
    (passwords,) = found["passwords.txt"]
    assert passwords.startswith(b"place,user,password") and FAILED not in found.values()
    assert found["a_link"] == ("link", "a_directory/another_file")
    damage(case.image, [case.original.index(passwords) // SECTOR])
    with case.mounted("--files"):
        assert contents(only_volume(case)) == found | {"passwords.txt": FAILED}
    (file,) = result("verify", *case.paths, "--files", code=1)["files"]
    assert file["path"] == "/passwords.txt"


def test_partitions_are_raw_files_and_what_cannot_be_read_is_named(image, tmp_path):
    luks = disks.blank(tmp_path / "luks.img", 4 * MIB)
    cheap = "--type=luks1", "--pbkdf-force-iterations=1000"
    tool("cryptsetup", "luksFormat", "-q", *cheap, luks, "-", input=b"secret")
    volumes = [image("ext4"), luks, image("ntfs")]
    case = copied(disks.partitioned(tmp_path / "disk.img", "gpt", volumes), tmp_path)
    with case.mounted("--files"):
        raw = sorted((case.folder / "volumes").iterdir())
        assert [file.read_bytes() for file in raw] == [file.read_bytes() for file in volumes]
        assert os.getxattr(raw[1], "user.gffs.type") == b"LUKS"
        assert sorted(os.listdir(case.folder / "files")) == ["4", "8"]  # as mmls counts


def test_linear_volumes_of_lvm_are_trees(image, tmp_path):
    disk = disks.blank(tmp_path / "lvm.img", 32 * MIB)
    with loop_device(disk) as device:

        def lvm(command, *arguments):
            local = "backup{backup=0 archive=0}", "--devices", device
            tool("lvm", command, "--driverloaded", "n", "--config", *local, *arguments)

        lvm("vgcreate", "-s", "1m", "case", device)
        lvm(
            "lvcreate",
            "-an",
            "-Zn",
            "-n",
            "home",
            "-l10",
            "case",
            f"{device}:20-25",
            f"{device}:2-5",
        )
    volume = image("ext4").read_bytes()
    with open(disk, "r+b") as file:
        os.pwrite(file.fileno(), volume[: 6 * MIB], 21 * MIB)
        os.pwrite(file.fileno(), volume[6 * MIB :], 3 * MIB)
    case = copied(disk, tmp_path)
    damage(case.image, [case.original.index(FILES["large.bin"][:SECTOR]) // SECTOR])
    with case.mounted("--files"):
        found = contents(only_volume(case))
        assert (case.folder / "volumes" / f"{only_volume(case).name}.dd").stat().st_size == 10 * MIB
    assert found["docs/letter.txt"] == (FILES["docs/letter.txt"],)
    assert [name for name, what in found.items() if what == FAILED] == ["large.bin"]
    (file,) = result("verify", *case.paths, "--files", code=1)["files"]
    assert file["path"] == "/large.bin"


def test_streams_and_deleted_files_stand_apart(image, tmp_path):
    case = copied(image("ntfs"), tmp_path)
    with case.mounted("--files"):
        volume = only_volume(case).name
        live, streams, deleted = (
            contents(case.folder / top / volume) for top in ("files", "streams", "deleted")
        )
    assert streams["large.bin:hidden"] == (filling("hidden", 7000),)
    assert (filling("deleted", 6000),) in deleted.values()
    assert not any(":" in name or "deleted" in name for name in live)


@pytest.mark.parametrize("flags", [(), ("--lazy",), ("--zero-fill",)])
def test_a_bad_sector_costs_the_reads_that_touch_it(image, tmp_path, flags):
    case, large = copied(image("ntfs"), tmp_path), FILES["large.bin"]
    damage(case.image, [case.original.index(large[5120:5632]) // SECTOR])
    with case.mounted("--files", *flags):
        root = only_volume(case)
        with open(root / "large.bin", "rb", buffering=0) as file:
            assert os.pread(file.fileno(), 5120, 0) == large[:5120]
            assert os.pread(file.fileno(), MIB, 5632) == large[5632:]
            if flags == ("--zero-fill",):
                assert os.pread(file.fileno(), 512, 5120) == bytes(512)
            else:
                with pytest.raises(OSError, match="Input/output"):
                    os.pread(file.fileno(), 1, 5200)
        proven = [
            os.getxattr(root / name, "user.gffs.proven") for name in ("large.bin", "tiny.txt")
        ]
        assert proven == [b"no", b"yes"]
        inode = int(os.getxattr(root / "tiny.txt", "user.gffs.inode"))
    assert tool("icat", case.image, inode).stdout == FILES["tiny.txt"]


def test_a_healed_file_reads_whole(image, tmp_path):
    case = copied(image("ext4"), tmp_path)
    damage(case.image, [2, case.original.index(FILES["large.bin"][:SECTOR]) // SECTOR])
    with case.mounted("--files", "--replica", image("ext4")):
        assert (only_volume(case) / "large.bin").read_bytes() == FILES["large.bin"]


@pytest.fixture(scope="module", params=["ext4", "ntfs", "fat12", "exfat", "rock-ridge"])
def sound(request, image, tmp_path_factory):
    case = copied(image(request.param), tmp_path_factory.mktemp("sound"))
    with case.mounted("--files"):
        original = contents(case.folder / "files", times=True)
    data = b"".join(FILES.values())
    sectors = [case.original[at : at + SECTOR] for at in range(0, len(case.original), SECTOR)]
    used = [number for number, each in enumerate(sectors) if any(each) and each[:32] not in data]
    return case, original, used


@settings(max_examples=3)
@given(st.integers(0, 1 << 30))
def test_with_any_structure_damaged_a_read_gives_the_original_or_an_error(sound, seed):
    case, original, used = sound
    generator = random.Random(seed)
    case.image.write_bytes(case.original)
    damage(case.image, generator.sample(used, generator.choice([2, 12])))
    with case.mounted("--files", *generator.choice([(), ("--lazy",)])):
        assert_original_or_failed(contents(case.folder / "files", times=True), original)


def test_names_links_and_modes_of_a_hostile_image_are_made_harmless(tmp_path):
    tree = disks.plant(tmp_path / "tree", dict.fromkeys(("a@b", "twin1", "twin2", "n@l"), b"x"))
    disks.plant(tree, {"@@": b"dots", "bad@": b"y", "sub/setuid": b"z"})
    (tree / "sub/setuid").chmod(0o6777)
    (tree / "sub/absolute").symlink_to("/etc/passwd")
    (tree / "sub/climbing").symlink_to("../../../../../../etc/passwd")
    commands = ["mknod device b 8 0", "link /sub /sub/loop"]
    made = disks.ext(tmp_path / "made.img", "ext2", tree=tree, commands=commands)
    content = made.read_bytes()
    renames = {b"a@b": b"a/b", b"twin2": b"twin1", b"n@l": b"n\0l", b"bad@": b"bad\xff"}
    for old, new in (renames | {b"\x02\x01@@": b"\x02\x01.."}).items():
        assert old in content
        content = content.replace(old, new)
    made.write_bytes(content)
    case = copied(made, tmp_path)
    with case.mounted("--files"):
        root = only_volume(case)
        found = contents(root)
        modes = [os.lstat(root / name).st_mode for name in found if found[name] != FAILED]
        for name in ("absolute", "climbing"):
            assert (root / "sub" / name).resolve().is_relative_to(root)
    assert list(found.values()).count((b"x",)) == 4
    assert {(b"dots",), (b"y",), (b"z",)} <= set(found.values())
    assert "".join(found).encode() and len(found) < 20
    assert not any(mode & 0o6000 or stat.S_ISBLK(mode) for mode in modes)
