"""Encrypted APFS: a volume that macOS wrote, and others that libfsapfs accepts."""

import hashlib
import io
import random
import struct
import zlib

import pyfsapfs
import pytest

from gffs.volumes.errors import Locked, Malformed, Unproven, Unsupported
from gffs.volumes.keys import Keyring
from tests.lab import SECTOR, damage, mounted, result, run, unpacked
from tests.volumes.examiner import Case, by_path, kinds, list_files, ranges
from tests.volumes.filesystems.apfs_filevault import (
    CONTAINER_KEYBAG,
    CORE_STORAGE,
    HARDWARE,
    HINT,
    KEK,
    PASSWORD,
    RECOVERY_USER,
    USER,
    VEK,
    VOLUME_KEYBAG,
    EncryptingWriter,
    blob,
    record,
    with_plain_volume,
)
from tests.volumes.filesystems.apfs_writer import BLOCK, VOLUME_BLOCK, blocks_with, patch
from tests.volumes.filesystems.walked import Walked, volumes

_noise = random.Random(2018).randbytes
FILES = {"/small": _noise(100), "/large": _noise(3 * BLOCK + 700)}
FILES["/sparse"] = bytes(BLOCK) + _noise(BLOCK) + bytes(BLOCK + 9)
ATTRIBUTES = {"/small:short": _noise(40), "/small:long": _noise(5000)}
PACKED = {"/packed": _noise(3000) * 2, "/forked": _noise(6000) * 2}
EVERYTHING = FILES | ATTRIBUTES | PACKED
RECOVERY_KEY = "AB12-CD34-EF56-GH78-JK9L-MNPQ"
UF_COMPRESSED = 0x20


def keys(*texts):
    return Keyring(text.encode() for text in texts)


def populated(key=VEK):
    volume = EncryptingWriter(key)
    inodes = {path: volume.add(2, path[1:], data) for path, data in FILES.items()}
    for name, value in ATTRIBUTES.items():
        volume.set_attribute(inodes["/small"], name.partition(":")[2], value)
    for (path, data), kind in zip(PACKED.items(), (3, 4), strict=True):
        number, packed = volume.add(2, path[1:], b"", flags=UF_COMPRESSED), zlib.compress(data)
        header = struct.pack("<4sIQ", b"fpmc", kind, len(data))
        volume.set_attribute(number, "com.apple.decmpfs", header + (packed if kind == 3 else b""))
        if kind == 4:
            table = struct.pack("<3I", 1, 12, len(packed)) + packed
            fork = struct.pack(">4I240xI", 256, 260 + len(table), 4 + len(table), 50, len(table))
            volume.set_attribute(number, "com.apple.ResourceFork", fork + table + bytes(50))
    return volume


def by_libfsapfs(image, password, paths, is_recovery_key=False):
    container = pyfsapfs.container()
    container.open_file_object(io.BytesIO(image))
    volume = container.get_volume(0)
    (volume.set_recovery_password if is_recovery_key else volume.set_password)(password)
    assert volume.unlock()
    return {path: volume.get_file_entry_by_path(path).read() for path in paths}


def problem(image, *texts, lost=()):
    (volume,) = volumes(image, lost, keys(*texts))
    assert volume.system is None and volume.label == "apfs_test"
    return volume.problem


@pytest.fixture(scope="module")
def image():
    return bytes(populated().finish())


@pytest.fixture(scope="module")
def by_macos():
    return unpacked("go-apfs-v2/encrypted.img.gz")


def test_a_volume_that_macos_encrypted_gives_the_files_that_libfsapfs_finds(by_macos):
    walked = Walked(data := by_macos.read_bytes(), keyring=keys("hunter2hunter2\n"))
    files = {path: content for path, content in walked.files.items() if ":" not in path}
    assert files == by_libfsapfs(data, "hunter2hunter2", files)
    assert {"/secret.txt", "/dir/nested.txt"} < files.keys()
    assert (walked.problems, walked.unlisted, walked.volume.path) == ({}, [], ("0", "Enc"))


def test_moved_extents_holes_attributes_and_compressed_files_give_plain_text(image):
    walked = Walked(image, keyring=keys(PASSWORD))
    assert (walked.files, walked.problems) == (EVERYTHING, {})
    paths = "/small", "/large", *PACKED
    assert by_libfsapfs(image, PASSWORD, paths).items() <= EVERYTHING.items()


@pytest.mark.parametrize(
    "text",
    [
        "second user",
        RECOVERY_KEY,
        RECOVERY_KEY.lower().replace("-", " ") + "\r\n",
        RECOVERY_KEY.replace("-", ""),
        f"The recovery key of this Mac\n\n  is {RECOVERY_KEY}.\n",
    ],
)
def test_each_unlock_record_opens_the_volume(text):
    escrowed = bytes.fromhex("64C0C6EB000011AAAA1100306543ECAC"), 3, b"no blob"
    records = record(PASSWORD), escrowed, record("second user", user=bytes(16))
    image = populated().finish([*records, record(RECOVERY_KEY, user=RECOVERY_USER)])
    assert Walked(image, keyring=keys("wrong", text)).files == EVERYTHING
    assert str(problem(image, "wrong")).endswith("it takes a password or a personal recovery key")


def test_libfsapfs_takes_the_recovery_key_in_the_same_form():
    image = populated().finish([record(RECOVERY_KEY, user=RECOVERY_USER)])
    assert by_libfsapfs(image, RECOVERY_KEY, ["/large"], True) == {"/large": FILES["/large"]}


@pytest.mark.parametrize("has_short_vek", [True, False])
@pytest.mark.parametrize("is_password_new", [False, True])
def test_a_volume_converted_from_core_storage_opens(has_short_vek, is_password_new):
    kek, vek, wrapped = KEK[:16], VEK, blob(KEK[:16], VEK)
    if has_short_vek:
        vek = VEK[:16] + hashlib.sha256(VEK[:16] + USER).digest()[:16]
        wrapped = blob(kek, VEK[:16], CORE_STORAGE)
    kek, flags = (kek + bytes(16), 0x10) if is_password_new else (kek, CORE_STORAGE)
    image = populated(vek).finish([record(PASSWORD, kek, flags)], wrapped)
    assert Walked(image, keyring=keys(PASSWORD)).files == EVERYTHING
    if has_short_vek and not is_password_new:
        assert by_libfsapfs(image, PASSWORD, ["/large"]) == {"/large": FILES["/large"]}


@pytest.mark.parametrize("texts", [(), ("wrong",)])
def test_a_locked_volume_has_its_label_and_shows_no_hint(image, texts):
    error = problem(image, *texts)
    assert isinstance(error, Locked) and str(error).endswith("a password")
    assert HINT.decode() not in str(error) and "wrong" not in str(error)


def test_a_plain_volume_beside_a_locked_one_is_read():
    locked, plain = volumes(with_plain_volume(populated().finish()))
    assert isinstance(locked.problem, Locked) and plain.label == "plain"
    assert "a_directory" in {entry.name for entry in plain.system.entries(2)}


def _with_wrong_hmac(entry):
    return *entry[:2], entry[2][:12] + bytes(4) + entry[2][16:]


@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        ({"version": 3}, Unsupported, "unknown version 3"),
        ({"volume_key": blob(KEK, VEK, HARDWARE), "is_in_clear": True}, Unsupported, "T2"),
        ({"records": [record(PASSWORD, flags=0x49)]}, Unsupported, "T2"),
        ({"records": []}, Unsupported, "no unlock record"),
        ({"records": [record(PASSWORD, stated_rounds=1 << 30)]}, Unsupported, "10,000,000"),
        ({"records": [record(PASSWORD, stated_rounds=10**7)] * 11}, Unsupported, "100,000,000"),
        ({"records": [record(PASSWORD)] * 129}, Unsupported, "129 unlock records"),
        ({"records": [record(PASSWORD, stated_rounds=0)]}, Malformed, "no rounds"),
        ({"records": [record("a"), _with_wrong_hmac(record(PASSWORD))]}, Malformed, "HMAC"),
        ({"volume_key": _with_wrong_hmac((0, 0, blob(KEK, VEK)))[2]}, Malformed, "HMAC"),
        ({"volume_key": b"\x30\x84\xff"}, Malformed, "volume key is invalid"),
        ({"volume_key": blob(VEK, VEK)}, Malformed, "does not open the volume"),
    ],
)
def test_keys_that_cannot_be_used_are_refused_by_name(settings, error, words):
    found = problem(EncryptingWriter().finish(**settings), PASSWORD)
    assert type(found) is error and words in str(found)


@pytest.mark.parametrize(
    ("offset", "value", "words"),
    [(264, 0, "per-file"), (264, 0x108, "per-file"), (976, 9, "still encr"), (56, 0x21, "sealed")],
)
def test_what_no_key_would_open_is_refused_without_one(image, offset, value, words):
    patch(image := bytearray(image), VOLUME_BLOCK, offset, "<Q", value)
    assert words in str(problem(image))


def test_a_keybag_that_fails_its_checksum_is_named(image):
    (image := bytearray(image))[CONTAINER_KEYBAG * BLOCK + 3000] ^= 1
    assert "fails its checksum" in str(problem(image, PASSWORD))
    for block in blocks_with(image, b"NXSB"):
        patch(image, block, 1264, "<Q", 0)
    assert "T2" in str(problem(image, PASSWORD))


def test_an_extent_without_a_tweak_is_refused():
    volume = populated()
    number = volume.add(2, "doubtful", b"")
    volume.inodes[number][4] = 10
    volume.extent(number, 0, 170, tweak=0)
    walked = Walked(volume.finish(), keyring=keys(PASSWORD))
    assert walked.files == EVERYTHING and "no tweak" in walked.problems["/doubtful"]


def test_a_lost_unlock_record_costs_only_its_own_password():
    image = populated().finish([record(f"user {n}") for n in range(5)])
    lost = [VOLUME_KEYBAG * 8 + 1]
    assert Walked(image, lost, keys("user 0")).files == EVERYTHING
    assert isinstance(problem(image, "user 4", lost=lost), Unproven)


def test_any_lost_sector_gives_the_original_or_an_error(image):
    keyring, costs = keys(PASSWORD), {}
    used = [n for n in range(len(image) // BLOCK) if any(image[n * BLOCK : (n + 1) * BLOCK])]
    for sector in (8 * block + n for block in used for n in (0, 1, 2, 7)):
        (volume,) = volumes(image, [sector], keyring)
        if volume.problem:
            assert isinstance(volume.problem, Unproven)
            costs[sector] = EVERYTHING.keys()
            continue
        walked = Walked(image, [sector], keyring)
        assert walked.files.items() <= EVERYTHING.items()
        assert all("quarantined" in text for text in walked.problems.values())
        costs[sector] = EVERYTHING.keys() - walked.files.keys()
    for block in CONTAINER_KEYBAG, VOLUME_KEYBAG:
        assert [bool(costs[8 * block + n]) for n in (0, 1, 7)] == [True, False, False]
    assert {"/large"} in costs.values() and {"/forked"} in costs.values()


def test_damage_in_a_file_names_it_and_costs_one_sector(image, tmp_path):
    walked = Walked(image, keyring=keys(PASSWORD))
    sector = walked.nodes["/large"].content.extents()[1][1] // SECTOR + 3
    (path := tmp_path / "original").write_bytes(image)
    case = Case(path, tmp_path)
    locked = case.listing(sector, VOLUME_KEYBAG * 8 + 7)
    assert not locked.files and locked.incomplete
    listing = list_files(case.report, str(case.image), str(case.matrix), keyring=keys(PASSWORD))
    start = BLOCK + 3 * SECTOR
    assert {name: ranges(file) for name, file in by_path(listing).items()} == {
        "/large": [(start, SECTOR)]
    }
    assert not listing.incomplete and kinds(listing) == ["metadata", "content"]

    (key := tmp_path / "key").write_text(PASSWORD)
    flags = "--files", "--zero-fill", "--unlock", key
    with mounted(case.image, case.matrix, tmp_path / "mount", *flags):
        (top,) = (tmp_path / "mount/files").iterdir()
        served = {path: (top / path[1:]).read_bytes() for path in FILES | PACKED}
    large = FILES["/large"][:start] + bytes(SECTOR) + FILES["/large"][start + SECTOR :]
    assert served == FILES | PACKED | {"/large": large}


def test_extract_and_verify_unlock_the_volume_that_macos_wrote(by_macos, tmp_path):
    case, key = Case(by_macos, tmp_path), tmp_path / "key"
    key.write_text("hunter2hunter2\r\n", "utf-16")
    run("extract", case.image, case.matrix, tmp_path / "out", "--unlock", key)
    theirs = by_libfsapfs(
        by_macos.read_bytes(), "hunter2hunter2", ["/secret.txt", "/dir/nested.txt"]
    )
    assert {path: (tmp_path / f"out/0-Enc{path}").read_bytes() for path in theirs} == theirs
    damage(case.image, [167 * 8])
    report = result("verify", case.image, case.matrix, "--files", "--unlock", key, code=1)
    assert [file["path"] for file in report["files"]] == ["/secret.txt"]
