"""Any damaged sector of an encrypted disk: every read is the original or an error, and the files
that are named are those that fail. GFFS_EXAMPLES sets the number of trials of each kind."""

import errno
import os
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gffs
from gffs.files.affected.request import list_affected
from gffs.files.settings import volume_options
from gffs.files.worker.feeds import ViewFeed
from gffs.proof.image.evidence import Evidence
from gffs.view.view import View
from tests.lab import MIB, SECTOR, Case, damage
from tests.volumes import bitlocker_volumes, disks
from tests.volumes.luks_volumes import DATA_OFFSET, PASSPHRASE, luks

EXAMPLES = int(os.environ.get("GFFS_EXAMPLES", 3))


def _luks1_cbc(folder):
    plain = disks.fat(folder / "plain.dd", 4 * MIB)
    volume = luks(plain, folder / "luks.dd", 1, "aes-cbc-essiv:sha256")
    return volume, [*range(2), *range(8, 300, 40)], plain.read_bytes(), DATA_OFFSET[1]


def _lvm_in_luks2(folder):
    ext = disks.ext(folder / "ext.dd", "ext4")
    plain = disks.lvm(folder / "plain.dd", {"root": ext.read_bytes()})
    volume = luks(plain, folder / "luks.dd", sector=4096)
    return volume, [0, 1, 8, 9, 32, 33, 40, 41, 64, 100], plain.read_bytes(), DATA_OFFSET[2]


def _bitlocker(folder):
    plain = bitlocker_volumes.reserve(disks.ntfs(folder / "plain.dd"))
    (volume := folder / "bitlocker.dd").write_bytes(bitlocker_volumes.encrypt(plain))
    places = 0, *plain.metadata, plain.header
    return volume, [at // SECTOR + n for at in places for n in (0, 1)], plain.data, 0


MAKERS = {
    "LUKS1, CBC, FAT": _luks1_cbc,
    "LUKS2, XTS, LVM, ext4": _lvm_in_luks2,
    "BitLocker, NTFS": _bitlocker,
}
"""Each gives a volume, sectors of its header, its plain text, and where that starts."""


def files_of(case, key):
    """The content of each file that is found, or None if it fails."""
    found = {}
    with gffs.open(*case.paths, unlock=key) as image:
        for root in filter(None, (volume.root for volume in image.volumes)):
            for folder, _, names in root.walk(on_error=lambda _: None):
                for path in map(folder.joinpath, names):
                    try:
                        found[str(path)] = path.read_bytes()
                    except OSError as error:
                        assert error.errno == errno.EIO
                        found[str(path)] = None
    return found


@pytest.fixture(scope="module", params=MAKERS)
def sound(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("encrypted")
    volume, header, plain, start = MAKERS[request.param](folder)
    (key := folder / "key").write_bytes(PASSPHRASE)
    case = Case.sealed(folder, volume, digests=())
    files = files_of(case, key)
    assert files["/large.bin"] == disks.FILES["large.bin"]
    sectors = {
        plain[at : at + SECTOR]: (start + at) // SECTOR for at in range(0, len(plain), SECTOR)
    }
    content = b"".join(files.values())
    structures = [n for data, n in sectors.items() if data[:32] not in content]
    return case, key, files, {"header": header, "structure": structures, "any": [*sectors.values()]}


@pytest.mark.parametrize("where", ["header", "structure", "any"])
@settings(max_examples=EXAMPLES)
@given(seed=st.integers(1, 1 << 30))
def test_every_read_is_the_original_or_an_error_and_the_list_is_true(sound, where, seed):
    case, key, original, sectors = sound
    case.image.write_bytes(case.original)
    damage(case.image, [random.Random(seed).choice(sectors[where])])
    found = files_of(case, key)
    for path, data in found.items():
        # A file whose name is lost may have become an orphan, or have its short name.
        assert data in (None, *([original[path]] if path in original else original.values())), path
    options = volume_options(False, False, None, None, [str(key)])
    with Evidence.open(*map(str, case.paths)) as evidence, View(evidence, 1) as view:
        listing = list_affected(gffs.verify(*case.paths), ViewFeed(view), options)
    named = [file for file in listing.files if file.path in original and not file.stream]
    failing = {path for path in original if found.get(path) is None}
    assert {file.path for file in named if file.damaged} <= failing
    assert listing.incomplete or failing <= {file.path for file in named}
