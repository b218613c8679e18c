"""Only the sealed cells decide how an image is read: no trailer, name, size or note does."""

import base64
import hashlib
import random
import shutil
import struct
import subprocess
from contextlib import contextmanager

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gffs
from scripts.aff4_writer import write_aff4
from tests.lab import (
    MIB,
    SECTOR,
    damage,
    loop_device,
    mounted,
    random_image,
    refusal,
    result,
    run,
    sectors_of,
    tool,
)
from tests.matrix.by_hand import read_notes, rewrite_notes

RAW, BLANK, LAST = 1, 0, 0xFFFFFFFF


def dmg(body, chunks):
    """`chunks` has (kind, sectors, offset in the body) for each stretch of the disk."""
    table, sectors = b"", 0
    for kind, count, offset in [*(each for each in chunks if each[1]), (LAST, 0, 0)]:
        stored = count * SECTOR if kind == RAW else 0
        table += struct.pack(">I4xQQQQ", kind, sectors, count, offset, stored)
        sectors += count
    block = struct.pack(">4sIQQQ", b"mish", 1, 0, sectors, 0).ljust(200, b"\0")
    block += struct.pack(">I", len(table) // 40) + table
    plist = b'<plist version="1.0"><dict><key>resource-fork</key><dict><key>blkx</key><array>'
    plist += b"<dict><key>Data</key><data>" + base64.b64encode(block) + b"</data></dict>"
    plist = (plist + b"</array></dict></dict></plist>").ljust(2048)
    koly = bytearray(struct.pack(">4sIII8xQQ", b"koly", 4, 512, 1, 0, len(body)).ljust(512, b"\0"))
    struct.pack_into(">QQ", koly, 0xD8, len(body), len(plist))
    struct.pack_into(">Q", koly, 0x1EC, sectors)
    return body + plist + koly


def mapping_back(original, body, sector):
    """A DMG trailer for `body` that gives `sector` of `original` in place of its own."""
    sectors, at = len(original) // SECTOR, sector * SECTOR
    chunks = [(RAW, sector, 0), (RAW, 1, len(body)), (RAW, sectors - sector - 1, at + SECTOR)]
    return dmg(body + original[at : at + SECTOR], chunks)


@pytest.fixture
def sealed(tmp_path):
    def seal(content):
        (image := tmp_path / "image.dd").write_bytes(content)
        gffs.seal(image, tmp_path / "matrix", force=True)
        return image, tmp_path / "matrix"

    return seal


def noise(size, seed=1):
    return random.Random(seed).randbytes(size)


def edited(content, sector):
    return content[: sector * SECTOR] + b"forged" + content[sector * SECTOR + 6 :]


@pytest.mark.parametrize(
    "original",
    [noise(2 * MIB), noise(3 * SECTOR) + bytes(2 * MIB), bytes(MIB), noise(20 * MIB)],
    ids=["full", "nearly-empty", "blank", "sampled"],
)
def test_a_trailer_that_maps_the_old_sector_back_hides_no_edit(sealed, original):
    image, matrix = sealed(original)
    image.write_bytes(mapping_back(original, edited(original, 2), 2))
    report = result("verify", image, matrix, "--digest", "sha256", code=1)
    assert sectors_of(report["quarantined"], "corrupt") == {2}
    assert report["extra_bytes"] == image.stat().st_size - len(original)
    assert report["computed_digests"]["sha256"] == hashlib.sha256(image.read_bytes()).hexdigest()
    assert gffs.verify(image, matrix, inside=True).verdict == "intact"


def test_an_edit_is_found_where_the_blank_end_was_cut_off_for_the_trailer(sealed):
    data = noise(MIB)
    image, matrix = sealed(data + bytes(7 * MIB))
    chunks = [(RAW, 5, 0), (RAW, 1, MIB), (RAW, 2042, 6 * SECTOR), (BLANK, 7 * 2048, 0)]
    image.write_bytes(dmg(edited(data, 5) + data[5 * SECTOR : 6 * SECTOR], chunks))
    assert 5 in sectors_of(gffs.verify(image, matrix).quarantined, "corrupt")


def test_sectors_that_trade_places_behind_a_trailer_are_damage(sealed):
    original = noise(MIB)
    image, matrix = sealed(original)
    swapped = original[SECTOR : 2 * SECTOR] + original[:SECTOR] + original[2 * SECTOR :]
    image.write_bytes(dmg(swapped, [(RAW, 1, SECTOR), (RAW, 1, 0), (RAW, 2046, 2 * SECTOR)]))
    assert sectors_of(gffs.verify(image, matrix).quarantined, "corrupt") == {0, 1}


def test_a_trailer_that_maps_other_bytes_over_an_intact_file_is_damage(sealed):
    original = noise(MIB)
    image, matrix = sealed(original)
    image.write_bytes(dmg(original, [(RAW, 2047, 0), (RAW, 1, 0)]))
    report = gffs.verify(image, matrix)
    assert (report.verdict, list(report.quarantined)) == ("damaged", [])
    assert sectors_of(gffs.verify(image, matrix, inside=True).quarantined) == {2047}


def test_an_appended_aff4_hides_no_edit(sealed, tmp_path):
    original = noise(MIB)
    image, matrix = sealed(original)
    volume = write_aff4([tmp_path / "v.aff4"], original).read_bytes()
    volume = volume[:-2] + struct.pack("<H", 15) + b"aff4://volume-0"
    image.write_bytes(edited(original, 7) + volume)
    report = gffs.verify(image, matrix)
    assert (sectors_of(report.quarantined), report.extra_bytes) == ({7}, len(volume))


def fixed_vhd(image):
    options = "subformat=fixed,force_size=on"
    tool("qemu-img", "convert", "-f", "raw", "-O", "vpc", "-o", options, image, f"{image}.vhd")
    return image.with_name(f"{image.name}.vhd")


def test_a_vhd_footer_hides_no_data_before_it(sealed):
    image, matrix = sealed(original := noise(MIB))
    footer = fixed_vhd(image).read_bytes()[-SECTOR:]
    image.write_bytes(original + noise(8192, 2) + footer)
    assert gffs.verify(image, matrix).extra_bytes == 8192 + SECTOR


def test_sound_containers_verify_against_the_matrix_of_their_raw_disk(sealed, tmp_path):
    data, more = noise(MIB), noise(MIB // 2, 2)
    image, matrix = sealed(original := data + bytes(6 * MIB) + more)
    forms = {
        "whole.dmg": dmg(original, [(RAW, len(original) // SECTOR, 0)]),
        "packed.dmg": dmg(data + more, [(RAW, 2048, 0), (BLANK, 6 * 2048, 0), (RAW, 1024, MIB)]),
        "fixed.vhd": fixed_vhd(image).read_bytes(),
    }
    for name, content in forms.items():
        (tmp_path / name).write_bytes(content)
        assert not run("verify", tmp_path / name, matrix).stderr, name
        damage(tmp_path / name, [9])
        report = gffs.verify(tmp_path / name, matrix)
        assert (sectors_of(report.quarantined), report.extra_bytes) == ({9}, 0), name


def test_a_container_that_is_as_large_as_its_disk_is_read_either_way(sealed, tmp_path):
    image, matrix = sealed(noise(24 * MIB) + bytes(8 * MIB))
    tool("qemu-img", "convert", "-O", "vhdx", image, container := tmp_path / "disk.vhdx")
    assert container.stat().st_size == image.stat().st_size
    assert gffs.verify(container, matrix).verdict == "intact"
    gffs.seal(container, matrix, force=True)
    assert gffs.verify(container, matrix).verdict == "intact"


def test_every_command_that_takes_an_image_takes_inside(sealed, tmp_path):
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree/note").write_text("Pay 100")
    tool("mke2fs", "-qt", "ext4", "-d", tmp_path / "tree", tmp_path / "fs", "2M")
    image, matrix = sealed(original := (tmp_path / "fs").read_bytes())
    assert "leave out --inside" in refusal("verify", image, matrix, "--inside")
    sector = original.index(b"Pay 100") // SECTOR
    image.write_bytes(mapping_back(original, edited(original, sector), sector))
    assert "give --inside" in run("verify", image, matrix, code=1).stderr
    both = image, matrix, "--inside"
    run("extract", *both, tmp_path / "out")
    assert (tmp_path / "out/0/note").read_text() == "Pay 100"
    run("repair", *both, "-o", tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == original
    run("protect", *both, tmp_path / "parity")
    run("extend", *both, "--errors", 5, "-o", tmp_path / "extended")
    run("disperse", *both, "--need", 1, tmp_path / "share")
    assert result("plan", image, "--inside")["command"].endswith("--inside")
    with mounted(image, matrix, tmp_path / "mount", "--inside") as served:
        assert served.read_bytes() == original
    with gffs.open(image, matrix, inside=True) as opened:
        assert opened.read() == original


def test_a_file_that_was_sealed_alone_stays_intact_when_a_namesake_arrives(tmp_path):
    second = random_image(tmp_path / "exhibit.2", MIB)
    gffs.seal(second.rename(tmp_path / "loose"), tmp_path / "matrix")
    (tmp_path / "loose").rename(second)
    random_image(tmp_path / "exhibit.1", MIB, seed=2)
    assert "does not cover exhibit.1" in run("verify", second, tmp_path / "matrix").stderr


@contextmanager
def exfat_folder(place):
    (volume := place / "exfat.img").write_bytes(bytes(32 * MIB))
    tool("mkfs.exfat", volume)
    (folder := place / "exfat").mkdir()
    with loop_device(volume) as device:
        tool("mount.exfat-fuse", device, folder)
        try:
            yield folder
        finally:
            subprocess.run(["umount", folder], check=True)


def test_a_set_on_exfat_is_found_in_any_letter_case(tmp_path):
    raw = random_image(tmp_path / "raw", 3 * MIB)
    seal = gffs.seal(raw, tmp_path / "matrix").seal
    with exfat_folder(tmp_path) as folder:
        tool("split", "-b1M", "-a3", "--numeric-suffixes=1", raw, folder / "IMAGE.")
        tool("split", "-b1M", raw, folder / "Parts.")
        tool("ewfacquire", "-uq", "-cnone", "-S", "1MiB", "-t", folder / "DISK", raw)
        for name in ("image.001", "Image.002", "PARTS.AA", "parts.ab", "disk.e01", "Disk.E02"):
            assert gffs.seal(folder / name, force=True).seal == seal, name
            assert gffs.verify(folder / name).verdict == "intact", name


@pytest.fixture(scope="module")
def exhibits(tmp_path_factory):
    """By name: a folder with an image and its `matrix`, and the file to name."""
    top = tmp_path_factory.mktemp("exhibits")
    raw = random_image(top / "raw", 6 * MIB)
    content, made = raw.read_bytes(), {}

    def folder(name, file):
        (top / name).mkdir()
        made[name] = top / name / file
        return made[name]

    for name in ("qcow2 as a file", "qcow2 inside"):
        tool("qemu-img", "convert", "-O", "qcow2", raw, folder(name, "disk.qcow2"))
    first = folder("E01", "disk.E01")
    tool("ewfacquire", "-uq", "-cnone", "-S", "1MiB", "-t", first.with_suffix(""), raw)
    cuts = {"even": [0, 1024, 2048, 3072, 4096, 5120], "uneven": [0, 700, 2000, 2900, 4500, 5000]}
    for name, kibs in cuts.items():
        first = folder(name, "disk.001")
        for number, (start, stop) in enumerate(zip(kibs, [*kibs[1:], 6144], strict=True), 1):
            first.with_suffix(f".{number:03}").write_bytes(content[start << 10 : stop << 10])
    for name, image in made.items():
        gffs.seal(image, image.with_name("matrix"), inside=name.endswith("inside"))
    return made


SIZES = st.lists(st.integers(1, 3000), min_size=1, max_size=7).filter(lambda k: sum(k) < 6144)
CUTS = st.builds(
    lambda first, kibs: {
        "first": first,
        "sizes": [[k << 10, 1] for k in (*kibs, 6144 - sum(kibs))],
    },
    st.integers(0, 2),
    SIZES,
)


@settings(max_examples=60)
@given(data=st.data())
def test_no_edit_of_the_notes_changes_a_verdict(exhibits, tmp_path_factory, data):
    template = exhibits[data.draw(st.sampled_from(sorted(exhibits)))]
    folder = shutil.copytree(template.parent, tmp_path_factory.mktemp("case") / "copy")
    image, matrix = folder / template.name, folder / "matrix"
    files = sorted(folder.glob("disk.*"))
    for file in data.draw(st.lists(st.sampled_from(files), max_size=2, unique=True)):
        accident = data.draw(
            st.sampled_from(["changed", "cut", "lost"] if files[1:] else ["changed"])
        )
        if accident == "lost":
            file.unlink()
        elif accident == "cut":
            file.write_bytes(file.read_bytes()[: file.stat().st_size // 2048 * 1024])
        else:
            damage(file, [file.stat().st_size // 1024])
    before, notes = gffs.verify(image, matrix), read_notes(matrix)
    notes["source"] = data.draw(st.sampled_from(["file", "virtual disk", "AFF4 image", None]))
    notes["image"] = data.draw(st.sampled_from([image.name, "other.dd", None]))
    notes["segments"] = data.draw(st.one_of(st.none(), CUTS, st.just(nudged(notes))))
    rewrite_notes(matrix, notes)
    after = gffs.verify(image, matrix, expect_seal=before.seal)
    assert (after.verdict, after.extra_bytes) == (before.verdict, before.extra_bytes)
    assert list(after.quarantined) == list(before.quarantined)
    shutil.rmtree(folder)


def nudged(notes):
    """The true cut, with 32 KiB moved from the last segment to the second."""
    if "segments" not in notes:
        return None
    sizes = [size for size, count in notes["segments"]["sizes"] for _ in range(count)]
    sizes[1], sizes[-1] = sizes[1] + 32768, sizes[-1] - 32768
    return {"first": 1, "sizes": [[size, 1] for size in sizes]}


def test_the_cells_place_uneven_segments_between_two_losses(exhibits, tmp_path):
    folder = shutil.copytree(exhibits["uneven"].parent, tmp_path / "copy")
    rewrite_notes(folder / "matrix", {})
    for name in ("disk.002", "disk.005"):
        (folder / name).unlink()
    report = gffs.verify(folder / "disk.001", folder / "matrix")
    assert sectors_of(report.quarantined, "missing") == {*range(1400, 4000), *range(9000, 10000)}
    assert not sectors_of(report.quarantined, "corrupt")
