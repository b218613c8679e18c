"""BitLocker volumes with files. libbde confirms each kind that is built here."""

import struct
import zlib

import pytest

from gffs.intervals import Intervals
from gffs.volumes.detect import open_disk
from gffs.volumes.errors import Locked, Unproven, Unreadable
from gffs.volumes.keys import Keyring
from gffs.volumes.layers.bitlocker.protectors import MOST_SALTS
from gffs.volumes.options import VolumeOptions
from tests.lab import MIB, SECTOR, damage, result, run, tool
from tests.volumes import bitlocker_volumes as build
from tests.volumes import disks
from tests.volumes.bitlocker_volumes import CONVERTING, DECRYPTED, ENCRYPTED, EOW_BLOCK, PAUSED
from tests.volumes.memory import device_of

STEP = 4096
KEY = bytes(range(32))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return build.reserve(disks.ntfs(tmp_path_factory.mktemp("bitlocker") / "plain.img"))


@pytest.fixture(scope="module")
def encrypted(plain):
    return bytes(build.encrypt(plain))


@pytest.fixture(scope="module")
def used_space_only(plain):
    """Free blocks are left as they were. The latest record adds the start of `large.bin`."""
    free = opened(plain.data).system.free(Intervals([0], [len(plain.data)]))

    def is_used(block):
        return free.within(block, block + EOW_BLOCK) != [(block, block + EOW_BLOCK)]

    def was_used(block):
        return is_used(block) and not block <= large_bin(plain) < block + EOW_BLOCK

    return bytes(build.encrypt(plain, eow=is_used, earlier_eow=was_used))


def large_bin(plain):
    return plain.data.index(disks.FILES["large.bin"][:100])


def opened(data, lost=(), keys=(), derive=None):
    keyring = Keyring(keys, derive) if derive else Keyring(keys)
    return list(open_disk(device_of(data, lost), VolumeOptions(keyring=keyring)))[-1]


def gaps(volume):
    return [each.text for each in volume.caveats if each.is_gap]


def refused(volume, plain):
    """The ranges that cannot be read. All others must be the original."""
    found = []
    for at in range(0, volume.device.size, STEP):
        try:
            assert volume.device.read(at, STEP) == plain.data[at : at + STEP], at
        except Unreadable:
            found.append((at, at + STEP))
    return list(Intervals.of(found))


def assert_whole(volume, plain):
    assert (volume.kind, volume.problem, gaps(volume)) == ("ntfs", None, [])
    assert volume.device.read(0, volume.device.size) == plain.data


def sectors(*places):
    return [at // SECTOR for at in places]


def patched(data, copies, at, new, seal=build.validated):
    """With other bytes in some copies of the metadata."""
    data = bytearray(data)
    for start in copies:
        block = data[start : start + 16 * struct.unpack_from("<H", data, start + 8)[0]]
        block[at : at + len(new)] = new
        sealed = seal(bytes(block))
        data[start : start + len(sealed)] = sealed
    return data


def with_crc_only(block):
    return block + struct.pack("<HHI", 0, 2, zlib.crc32(block))


@pytest.mark.parametrize(
    "settings",
    [
        {"method": build.CBC_256, "sector": 4096},
        {"method": build.XTS_256, "eow": lambda block: block // EOW_BLOCK % 3},
        {"eow": lambda block: block > 2 * MIB, "earlier_eow": lambda block: block > 3 * MIB},
        {"states": (PAUSED, ENCRYPTED), "encrypted_size": 2 * MIB},
        {"states": (PAUSED, DECRYPTED), "encrypted_size": MIB, "eow": lambda block: block % 3},
    ],
)
def test_whole_and_partly_encrypted_volumes_read_as_libbde_reads_them(plain, settings):
    data = build.encrypt(plain, **settings)
    assert build.by_libbde(data) == plain.data
    assert_whole(opened(data), plain)


def test_a_clear_key_needs_no_flag_and_is_said(encrypted):
    volume = opened(encrypted)
    assert (volume.path, volume.label) == (("0", "unlocked"), build.DESCRIPTION)
    assert ["suspended" in each.text and not each.is_gap for each in volume.caveats] == [True]


@pytest.mark.parametrize(
    ("goal", "window"), [(ENCRYPTED, (0, EOW_BLOCK)), (DECRYPTED, (-EOW_BLOCK, EOW_BLOCK))]
)
def test_the_sectors_that_a_conversion_was_working_on_are_refused(plain, goal, window):
    at = large_bin(plain) + 2 * EOW_BLOCK
    data = build.encrypt(plain, states=(CONVERTING, goal), encrypted_size=at, in_flight=EOW_BLOCK)
    volume = opened(data)
    assert refused(volume, plain) == [(at + window[0], at + window[1])]
    assert "cannot tell" in gaps(volume)[0]


def test_what_the_copies_of_the_metadata_disagree_on_is_refused(plain):
    at = large_bin(plain)
    data = build.encrypt(plain, states=(PAUSED, ENCRYPTED), encrypted_size=at)
    data = patched(data, plain.metadata[2:], 16, struct.pack("<Q", at + STEP))
    assert refused(opened(data), plain) == [(at, at + STEP)]


def test_a_volume_that_is_decrypted_but_for_its_header_is_read(plain):
    data = build.encrypt(plain, states=(DECRYPTED, DECRYPTED), encrypted_size=0)
    assert_whole(opened(data), plain)


def test_the_metadata_is_pieced_together_from_the_proven_sectors_of_its_copies(plain):
    others = [build.protector(0x100, KEY)] * 6
    data = build.encrypt(plain, protectors=[*others, build.protector(0x200, KEY)])
    keys, (first, second, third) = [build.bek_file(KEY)], sectors(*plain.metadata)
    assert_whole(opened(data, [first, second + 1, third + 2], keys), plain)
    assert_whole(opened(data, [0, first + 1, second, third], keys), plain)
    for number, at in enumerate(plain.metadata):
        data[at + number * SECTOR + 20] ^= 1
    assert_whole(opened(data, (), keys), plain)
    assert isinstance(opened(data, [first + 1, second + 1, third + 1], keys).problem, Unproven)


def test_a_copy_with_a_right_crc_and_a_wrong_hash_gives_way(plain, encrypted):
    change = 16, struct.pack("<Q", MIB), with_crc_only
    assert_whole(opened(patched(encrypted, plain.metadata[:2], *change)), plain)
    assert "validation" in str(opened(patched(encrypted, plain.metadata, *change)).problem)


@pytest.mark.parametrize(
    ("at", "new", "words"),
    [(100, b"\x06\x80", "cipher 0x8006"), (10, b"\3", "version 3"), (12, b"\7", "state 7")],
)
def test_what_is_unknown_in_the_metadata_is_refused_by_name(plain, encrypted, at, new, words):
    assert words in str(opened(patched(encrypted, plain.metadata, at, new)).problem)


def test_the_format_of_vista_is_refused_by_name(plain):
    volume = opened(b"\xeb\x52\x90-FVE-FS-" + plain.data[11:])
    assert volume.kind == "BitLocker" and "Windows Vista" in str(volume.problem)


def test_a_volume_that_is_cut_short_gives_what_it_has(plain, encrypted):
    volume = opened(encrypted[: 3 * MIB + 100])
    assert volume.system and "cut short" in gaps(volume)[0]
    assert volume.device.read(0, volume.device.size) == plain.data[: 3 * MIB]
    assert "cut short" in str(opened(encrypted[:MIB]).problem)


@pytest.mark.parametrize("count", [1, 16])
def test_quarantined_first_sectors_cost_nothing(plain, encrypted, used_space_only, count):
    all_plain = build.encrypt(plain, eow=lambda _: False)
    for data in encrypted, used_space_only, all_plain:
        volume = opened(data, range(count))
        assert volume.path == ("0", "unlocked")
        assert_whole(volume, plain)


@pytest.mark.parametrize("count", [1, 16])
@pytest.mark.parametrize("mkfs", [["mkfs.ntfs", "-FQq"], ["mkfs.ext2", "-Fq", "-Enodiscard"]])
def test_the_metadata_that_formatting_has_left_is_not_taken_for_a_volume(tmp_path, mkfs, count):
    plain = build.appended(bytes(9 * MIB))
    (path := tmp_path / "image").write_bytes(build.encrypt(plain, encrypted_size=MIB))
    tool(*mkfs, path)
    data = path.read_bytes()
    assert data.startswith(b"-FVE-FS-", plain.metadata[0])
    volume = opened(data, range(count))
    assert volume.path == ("0",) and volume.kind != "BitLocker"


def test_a_lost_descriptor_or_block_map_costs_nothing(plain, used_space_only):
    assert build.by_libbde(used_space_only) == plain.data
    for at in *plain.eow_descriptors, *plain.eow_maps:
        assert_whole(opened(used_space_only, sectors(at)), plain)
    assert isinstance(opened(used_space_only, sectors(*plain.eow_descriptors)).problem, Unproven)


def test_with_one_bitmap_lost_only_the_blocks_that_the_other_has_as_encrypted_are_read(
    plain, used_space_only
):
    outcomes = set()
    for at in (at + n * SECTOR for at in plain.eow_maps for n in (1, 2)):
        volume = opened(used_space_only, sectors(at))
        missing = Intervals.of(refused(volume, plain))
        touches_files = bool(missing.cut(0, volume.system.size) - volume.system.free(missing))
        assert bool(gaps(volume)) == touches_files
        outcomes.add((bool(missing), large_bin(plain) in missing))
    assert outcomes >= {(True, True), (True, False)}


def test_a_region_with_no_bitmap_is_refused(plain, used_space_only):
    at, region = plain.eow_maps[2], build.eow_regions(len(plain.data))[2]
    volume = opened(used_space_only, sectors(at + SECTOR, at + 2 * SECTOR))
    assert refused(volume, plain) == [(region.start, region.stop)]
    at = plain.eow_maps[1]  # its region has the relocated boot sector
    volume = opened(used_space_only, sectors(at + SECTOR, at + 2 * SECTOR))
    assert "cannot tell" in str(volume.problem)


def test_a_mistyped_recovery_password_is_said_without_its_digits(plain):
    protectors = [build.protector(0x800, KEY, build.salt_property(build.SALT))]
    typed = build.RECOVERY_PASSWORD.replace("253979", "253997")
    problem = opened(build.encrypt(plain, protectors=protectors), keys=[typed.encode()]).problem
    assert isinstance(problem, Locked)
    assert str(problem) == (
        "the key that was given does not unlock it; it takes a recovery password; "
        "group 3 of the recovery password that was given is mistyped"
    )


def test_a_volume_that_only_a_tpm_or_a_smart_card_opens_says_so(plain):
    protectors = [build.protector(each, KEY) for each in (0x100, 0x500, 0x1000)]
    assert str(opened(build.encrypt(plain, protectors=protectors)).problem) == (
        "it is locked, and takes only a smart card or the TPM of its computer, "
        "which gffs cannot use"
    )


def test_too_many_protectors_are_refused_before_any_key_is_stretched(plain):
    salts = (build.salt_property(bytes([n]) * 16) for n in range(MOST_SALTS + 1))
    data = build.encrypt(plain, protectors=[build.protector(0x2000, KEY, each) for each in salts])
    volume = opened(data, keys=[b"word"], derive=lambda *_: pytest.fail("a key was stretched"))
    assert f"at most {MOST_SALTS}" in str(volume.problem)


def test_extract_gives_all_files_of_a_used_space_only_volume_with_damaged_headers(
    plain, used_space_only, tmp_path
):
    (image := tmp_path / "image.dd").write_bytes(used_space_only)
    run("seal", image, matrix := tmp_path / "image.gffs")
    places = 0, 2 * SECTOR, plain.metadata[0], plain.metadata[1] + 9 * SECTOR, plain.eow_maps[1]
    damage(image, sectors(*places))
    listing = result("verify", image, matrix, "--files", code=1)
    assert [area["kind"] for area in listing["areas"]] == ["metadata"] * len(places)
    assert listing["files"] == listing["files_incomplete"] == []
    run("extract", image, matrix, tmp_path / "out")
    root = tmp_path / "out/0-unlocked"
    assert {name: (root / name).read_bytes() for name in disks.FILES} == disks.FILES
    own = [each.read_bytes() for each in (root / "System Volume Information").iterdir()]
    assert len(own) == 5 and not any(map(any, own))
