"""LUKS volumes that cryptsetup and QEMU made, against the plain images that they made them of."""

import itertools
import random
import resource
from functools import cache
from pathlib import Path

import pytest

from gffs.intervals import Intervals
from gffs.volumes.detect import open_disk
from gffs.volumes.errors import Locked, Malformed, Unproven, Unsupported
from gffs.volumes.keys import Keyring
from gffs.volumes.layers.luks import algorithms
from gffs.volumes.options import VolumeOptions
from tests.lab import MIB, SECTOR, Case, damage, run, tool
from tests.volumes import disks
from tests.volumes.luks_volumes import (
    CHEAP,
    DATA_OFFSET,
    HEADER_SIZE,
    PASSPHRASE,
    add_key,
    cryptsetup,
    luks,
    metadata_of,
    reencrypt,
    with_metadata,
)
from tests.volumes.memory import device_of

PLAIN = random.Random(26).randbytes(64 << 10)
SECOND = b"another passphrase"
FIRST_SLOT = {1: 8, 2: 64}
"""The first sector of key slot 0, by version."""


def argon2(variant, memory=64, lanes=1):
    costs = "--pbkdf-force-iterations=4", f"--pbkdf-memory={memory}", f"--pbkdf-parallel={lanes}"
    return f"--pbkdf={variant}", *costs


def opened(data, lost=(), keys=(PASSPHRASE,)):
    keyring = keys if isinstance(keys, Keyring) else Keyring(keys)
    volumes = open_disk(device_of(data, lost), VolumeOptions(keyring=keyring))
    return {"-".join(each.path): each for each in volumes}


def plain_text(*arguments, **options):
    volumes = opened(*arguments, **options)
    assert not volumes["0"].problem
    device = volumes["0-unlocked"].device
    return device.read(0, device.size)


def problem(*arguments, **options):
    volumes = opened(*arguments, **options)
    assert list(volumes) == ["0"] and volumes["0"].kind == "LUKS"
    return volumes["0"].problem


def edited(data, changes, **options):
    """`changes` has a value for each path in the metadata, such as `keyslots.0.priority`."""
    metadata = metadata_of(data)
    for path, value in changes.items():
        *parents, name = path.split(".")
        member = metadata
        for parent in parents:
            member = member[parent]
        member[name] = value
    return with_metadata(data, metadata, **options)


def overwritten(data, at, new):
    return data[:at] + new + data[at + len(new) :]


@pytest.fixture
def make(tmp_path):
    (plain := tmp_path / "plain").write_bytes(PLAIN)
    return lambda *arguments, **options: luks(plain, tmp_path / "volume", *arguments, **options)


@pytest.fixture(scope="module")
def two_slots(tmp_path_factory):
    """By version: a volume that opens with PASSPHRASE, and with SECOND."""
    (plain := tmp_path_factory.mktemp("luks") / "plain").write_bytes(PLAIN)

    @cache
    def build(version=2):
        add_key(path := luks(plain, plain.with_name(str(version)), version), SECOND)
        return path.read_bytes()

    return build


@pytest.mark.parametrize(
    ("version", "cipher", "key_bits", "sector"),
    [
        (1, "aes-xts-plain64", 512, 512),
        (1, "aes-xts-plain", 256, 512),
        (1, "aes-xts-essiv:sha256", 256, 512),
        (1, "aes-cbc-essiv:sha256", 256, 512),
        (1, "aes-cbc-plain", 128, 512),
        (1, "aes-cbc-plain64", 192, 512),
        (2, "aes-xts-plain64", 512, 4096),
        (2, "aes-xts-plain64", 256, 1024),
        (2, "aes-cbc-essiv:sha256", 128, 4096),
        (2, "aes-cbc-plain64", 256, 2048),
        (2, "aes-cbc-plain", 256, 512),
    ],
)
def test_each_cipher_gives_the_plain_image(version, cipher, key_bits, sector, make):
    assert plain_text(make(version, cipher, sector, key_bits=key_bits).read_bytes()) == PLAIN


@pytest.mark.parametrize(
    "options",
    [
        *((*CHEAP, f"--hash={name}") for name in ("sha1", "sha512", "ripemd160", "sha3-256")),
        argon2("argon2i"),
        argon2("argon2id", 100, 2),
        argon2("argon2id", 20_000, 2),
        (*CHEAP, "--keyslot-cipher=aes-cbc-essiv:sha256", "--keyslot-key-size=128"),
    ],
    ids=" ".join,
)
def test_each_kind_of_key_slot_opens(options, make):
    assert plain_text(make(key_bits=512, options=options).read_bytes()) == PLAIN


def test_ripemd160_is_read_where_openssl_lacks_it(make, monkeypatch):
    data = make(1, options=(*CHEAP, "--hash=ripemd160")).read_bytes()
    monkeypatch.setattr(algorithms, "_in_hashlib", lambda _: None)
    assert plain_text(data) == PLAIN


def test_a_volume_of_qemu_gives_the_plain_image(tmp_path):
    (plain := tmp_path / "plain").write_bytes(PLAIN)
    (key := tmp_path / "key").write_bytes(PASSPHRASE)
    settings = "-o", "key-secret=key,iter-time=1,cipher-alg=aes-192,hash-alg=sha384"
    secret = "--object", f"secret,id=key,file={key}"
    tool("qemu-img", "convert", "-fraw", "-Oluks", *secret, *settings, plain, tmp_path / "volume")
    assert plain_text((tmp_path / "volume").read_bytes()) == PLAIN


def test_a_segment_may_have_a_fixed_size_and_count_its_ivs_from_anywhere(make):
    data = make(sector=4096, offset=MIB + 4096).read_bytes()
    moved = {"offset": str(MIB + 12288), "iv_tweak": "16", "size": "8192"}
    data = edited(data, {f"segments.0.{name}": value for name, value in moved.items()})
    assert plain_text(data) == PLAIN[8192:16384]
    free = opened(data)["0"].layer.free(Intervals([MIB], [len(data)]))
    assert list(free) == [(MIB, MIB + 12288), (MIB + 20480, len(data))]


def test_the_label_is_that_of_the_plain_text(make):
    data = make(options=(*CHEAP, "--label=Köln")).read_bytes()
    assert opened(data)["0-unlocked"].label == "Köln"


@pytest.mark.parametrize(
    ("passphrase", "saved"),
    [
        (b"", b""),
        (b"", b"\r\n"),
        (b"K\xf6ln", b"K\xf6ln\n"),
        (b"two\nlines\n", b"two\nlines\n"),
        (PLAIN[:4096], PLAIN[:4096]),
    ],
    ids=["empty", "empty line", "Latin-1", "lines", "binary"],
)
def test_a_passphrase_is_any_bytes(passphrase, saved, make):
    add_key(path := make(), passphrase)
    assert plain_text(path.read_bytes(), keys=[saved]) == PLAIN


def test_the_last_key_slot_of_either_version_opens(make):
    for version, number in (1, 7), (2, 31):
        add_key(path := make(version), SECOND, *CHEAP, f"--new-key-slot={number}")
        assert plain_text(path.read_bytes(), keys=[b"wrong", SECOND]) == PLAIN


def test_the_usual_case_derives_one_key_and_its_digest(two_slots):
    preferred = edited(two_slots(), {"keyslots.1.priority": 2})
    for data, saved in (two_slots(), PASSPHRASE + b"\r\n"), (preferred, SECOND):
        assert plain_text(data, keys=(keyring := Keyring([saved]))) == PLAIN
        assert len(keyring.derivations) == 2


def test_an_ignored_key_slot_opens_and_an_unbound_one_does_not(make):
    add_key(path := make(), SECOND, *CHEAP, "--unbound", "--key-size=128")
    data = edited(path.read_bytes(), {"keyslots.0.priority": 0})
    assert plain_text(data) == PLAIN
    assert isinstance(problem(data, keys=[SECOND]), Locked)


def test_a_refusal_names_the_kinds_of_key_and_the_tokens(two_slots):
    assert str(problem(two_slots(1), keys=[])).endswith("FILE with a password or a key file")
    kinds = enumerate(["systemd-tpm2", "systemd-recovery"])
    data = edited(two_slots(), {f"tokens.{n}": {"type": t, "keyslots": [str(n)]} for n, t in kinds})
    refusal = str(problem(data, keys=[b"wrong"]))
    assert "a recovery key" in refusal and "TPM" in refusal and "wrong" not in refusal
    assert plain_text(data, keys=[SECOND]) == PLAIN


@pytest.mark.parametrize("version", [1, 2])
def test_erased_key_slots_are_no_wrong_key(version, make):
    tool("cryptsetup", "erase", "--batch-mode", "--disable-locks", path := make(version))
    assert "erased" in str(problem(path.read_bytes()))


@pytest.mark.parametrize(
    ("path", "value", "named"),
    [
        ("segments.0.encryption", "serpent-xts-plain64", "serpent-xts-plain64"),
        ("segments.0.encryption", "aes-cbc-essiv:sha1", "aes-cbc-essiv:sha1"),
        ("segments.0.encryption", "xchacha12,aes-adiantum-plain64", "adiantum"),
        ("segments.0.sector_size", 8192, "8,192"),
        ("segments.0.integrity", {"type": "hmac(sha256)"}, "dm-integrity"),
        ("segments.0.type", "hw-opal-crypt", "OPAL"),
        ("segments.0.type", "future", "future"),
        ("segments.0.offset", "0", "detached"),
        ("config.requirements", {"mandatory": ["opal"]}, "OPAL"),
        ("config.requirements", {"mandatory": ["offline-reencrypt"]}, "re-encryption"),
        ("config.requirements", {"mandatory": ["online-reencrypt-v9"]}, "online-reencrypt-v9"),
        ("digests.0.hash", "stribog512", "stribog512"),
        ("digests.0.iterations", 2**32 - 1, "4,294,967,295"),
    ],
)
def test_what_no_key_would_open_is_refused_by_name(path, value, named, two_slots):
    refusal = problem(edited(two_slots(), {path: value}), keys=[])
    assert type(refusal) is Unsupported and named in str(refusal)


@pytest.mark.parametrize(
    ("at", "new", "named"),
    [
        (8, b"twofish\0", "twofish-xts-plain64"),
        (4, b"\xde\xad", "re-encryption"),
        (6, b"\0\3", "version 3"),
        (104, bytes(4), "detached"),
        (164, b"\xff" * 4, "4,294,967,295"),
    ],
)
def test_luks1_is_refused_by_name_too(at, new, named, two_slots):
    refusal = problem(overwritten(two_slots(1), at, new))
    assert type(refusal) is Unsupported and named in str(refusal)


def argon2_kdf(**costs):
    return {"type": "argon2id", "time": 4, "memory": 64, "cpus": 1, "salt": "A" * 44} | costs


@pytest.mark.parametrize(
    ("path", "value", "named"),
    [
        ("kdf", argon2_kdf(memory=(4 << 20) + 1), "4,194,305 KiB"),
        ("kdf", argon2_kdf(memory=1 << 20, time=257), "257 passes"),
        ("kdf", argon2_kdf(time=1_000_001), "1,000,001 passes"),
        ("kdf", argon2_kdf(memory=1024, cpus=65), "65 lanes"),
        ("kdf", argon2_kdf(cpus=0), "invalid"),
        ("kdf.type", "scrypt", "scrypt"),
        ("kdf.iterations", 200_000_001, "200,000,001 rounds"),
        ("af.stripes", 40_001, "40,001 stripes"),
        ("af.hash", "stribog256", "stribog256"),
        ("area.encryption", "serpent-xts-plain64", "serpent"),
        ("area.size", "4096", "do not fit"),
    ],
)
def test_a_key_slot_that_cannot_be_used_is_named_and_blocks_no_other(path, value, named, two_slots):
    data = edited(two_slots(), {f"keyslots.0.{path}": value})
    refusal = problem(data)
    assert not isinstance(refusal, Locked) and named in str(refusal) and "slot 0" in str(refusal)
    assert plain_text(data, keys=[SECOND]) == PLAIN


def test_key_slots_that_ask_too_much_together_are_not_tried(two_slots):
    slot = metadata_of(two_slots())["keyslots"]["0"]
    slot["kdf"]["iterations"] = algorithms.MOST_PBKDF2_ROUNDS
    changes = {f"keyslots.{number}": slot for number in range(2, 8)}
    data = edited(two_slots(), changes | {"digests.0.keyslots": list("01234567")})
    assert "6.0 times" in str(problem(data, keys=[b"wrong"]))
    assert plain_text(data, keys=[SECOND]) == PLAIN


def test_a_shortage_of_memory_is_not_blamed_on_the_volume(two_slots):
    data = edited(two_slots(), {"keyslots.0.kdf": argon2_kdf(memory=4 << 20)})
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (in_use + (1 << 30), limits[1]))
    try:
        refusal = problem(data)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)
    assert type(refusal) is Unsupported and "this machine cannot spare the 4" in str(refusal)


@pytest.mark.parametrize("version", [1, 2])
def test_a_quarantined_key_slot_is_passed_over_and_is_no_wrong_key(version, two_slots):
    lost = [FIRST_SLOT[version] + 249]
    assert plain_text(two_slots(version), lost, [SECOND]) == PLAIN
    assert isinstance(problem(two_slots(version), lost), Unproven)
    assert plain_text(two_slots(version), [FIRST_SLOT[version] + 250]) == PLAIN


def test_luks1_needs_only_the_first_sector_of_its_header(two_slots):
    assert plain_text(two_slots(1), range(1, 8)) == PLAIN
    assert isinstance(problem(two_slots(1), [1], [b"wrong"]), Unproven)
    assert isinstance(opened(two_slots(1), [0])["0"].problem, Unproven)


def test_damage_to_both_copies_is_mended_unless_it_is_in_the_same_place(two_slots):
    for first, second in itertools.product([0, 1, 8, 9, 31], repeat=2):
        if first == second in (0, 8, 9):
            assert isinstance(opened(two_slots(), [first, 32 + second])["0"].problem, Unproven)
        else:
            assert plain_text(two_slots(), [first, 32 + second]) == PLAIN


@pytest.mark.parametrize("size", [16 << 10 << n for n in range(9)])
def test_the_second_copy_is_found_at_each_of_its_offsets(size, make):
    options = *CHEAP, f"--luks2-metadata-size={size}"
    data = make(options=options, offset=2 * size + MIB).read_bytes()
    assert plain_text(data, range(size // SECTOR)) == PLAIN


@pytest.mark.parametrize(
    ("at", "new"), [(0, bytes(4096)), (0, PLAIN[:8192]), (7, b"\7"), (14, b"\x80"), (4200, b"?")]
)
def test_an_invalid_first_copy_gives_way_to_the_second(at, new, two_slots):
    data = overwritten(two_slots(), at, new)
    (caveat,) = opened(data)["0-unlocked"].caveats
    assert plain_text(data) == PLAIN and "second copy" in caveat.text and not caveat.is_gap
    assert isinstance(problem(overwritten(data, HEADER_SIZE + 4200, b"?")), Malformed)


@pytest.mark.parametrize("newer", [0, HEADER_SIZE])
def test_the_copy_with_the_higher_seqid_counts_even_if_it_is_quarantined(newer, two_slots):
    data = edited(two_slots(), {"segments.0.size": "1024"}, copies=[newer], seqid=99)
    assert plain_text(data) == PLAIN[:1024]
    assert isinstance(problem(data, [newer // SECTOR + 9]), Unproven)


def test_a_first_copy_that_differs_and_has_lost_its_seqid_may_be_the_newer(two_slots):
    data = edited(two_slots(), {"segments.0.size": "1024"}, copies=[0], seqid=99)
    assert isinstance(problem(data, [0]), Unproven)


def test_a_second_copy_that_outlasted_formatting_is_not_unlocked(two_slots, ext, fat, tmp_path):
    tool("mkswap", swap := disks.blank(tmp_path / "swap", MIB))
    for newer, lost in (ext, [0]), (fat, [0]), (swap.read_bytes(), []):
        data = overwritten(two_slots(), 0, newer[:HEADER_SIZE])
        assert "0-unlocked" not in opened(data, lost)


@pytest.mark.parametrize("version", [1, 2])
def test_all_before_the_data_is_a_structure_or_free_even_without_a_key(version, two_slots):
    layer = opened(data := two_slots(version), keys=[])["0"].layer
    places = {each.name: each.places for each in layer.structures()}
    free = layer.free(Intervals([0], [len(data)]))
    assert FIRST_SLOT[version] * SECTOR in places["LUKS key slot 0"]
    assert free.total + sum(each.total for each in places.values()) == DATA_OFFSET[version]


def test_a_volume_that_is_cut_short_gives_its_whole_sectors(make):
    data = make(sector=4096).read_bytes()
    assert plain_text(data[: MIB + 9216]) == PLAIN[:8192]
    fixed = edited(data, {"segments.0.size": str(len(PLAIN))})[: MIB + 9216]
    assert plain_text(fixed) == PLAIN[:8192]
    assert "57,344 bytes" in opened(fixed)["0-unlocked"].caveats[0].text
    for size in MIB, 20480:
        assert "without data" in str(problem(data[:size]))


@pytest.mark.parametrize("options", [(), ("--cipher=aes-cbc-essiv:sha256", "--sector-size=4096")])
def test_an_interrupted_reencryption_is_read_but_for_its_hot_zone(options, make):
    path = make(offset=2 * MIB)
    reencrypt(path, "--hotzone-size=8192", *options, stop_at=2 * MIB + 20480)
    device = opened(path.read_bytes())["0-unlocked"].device
    assert device.read(0, 16384) == PLAIN[:16384]
    assert device.read(24576, device.size - 24576) == PLAIN[24576:]
    for at in 16384, 24575:
        with pytest.raises(Unsupported):
            device.read(at, 1)


def test_a_reencryption_that_does_not_record_its_progress_is_refused(make):
    path = make(offset=2 * MIB)
    reencrypt(path, "--resilience=none", "--hotzone-size=8192", stop_at=2 * MIB + 20480)
    refusal = problem(path.read_bytes())
    assert type(refusal) is Unsupported and "re-encryption" in str(refusal)


def test_an_encryption_that_has_only_moved_the_start_of_the_data_is_read(tmp_path):
    (path := tmp_path / "volume").write_bytes((plain := PLAIN * 48) + bytes(2 * MIB))
    flags = "--encrypt", "--init-only", "--reduce-device-size=2M", *CHEAP
    cryptsetup("reencrypt", *flags, path, cwd=tmp_path)
    assert plain_text(path.read_bytes())[: len(plain)] == plain


def test_lvm_is_read_above_and_below(fat, tmp_path):
    inner = luks(disks.lvm(tmp_path / "inner", {"home": fat}), tmp_path / "volume")
    outer = disks.lvm(tmp_path / "outer", {"crypt": inner.read_bytes()})
    volume = opened(outer.read_bytes())["0-crypt-unlocked-home"]
    assert volume.kind == "fat12" and volume.device.read(0, len(fat)) == fat


def test_the_commands_give_the_files_and_name_the_one_that_is_damaged(image, tmp_path):
    path = luks(image("fat12"), tmp_path / "disk", sector=4096, options=argon2("argon2id"))
    case = Case.sealed(tmp_path, path)
    (key := tmp_path / "key").write_bytes(PASSPHRASE + b"\n")
    at = image("fat12").read_bytes().index(disks.FILES["large.bin"][100_000:100_100])
    damage(path, [0, 40, 1000, (DATA_OFFSET[2] + at) // SECTOR])
    report = run("verify", *case.paths, "--files", "--unlock", key, code=1).stdout
    assert "large.bin" in report and "letter.txt" not in report and "unknown" not in report
    run("extract", *case.paths, out := tmp_path / "out", "--unlock", key, code=1)
    (letter,) = out.rglob("letter.txt")
    assert letter.read_bytes() == disks.FILES["docs/letter.txt"]
    assert not list(out.rglob("large.bin"))
