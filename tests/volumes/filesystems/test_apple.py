"""HFS+ against The Sleuth Kit's tools, libfshfs and the files that were put into it."""

import csv
import random
import re
import struct
import zlib

import pyfshfs
import pytest

from gffs.intervals import Intervals
from gffs.volumes.device import BlockCache, Device
from gffs.volumes.errors import Malformed
from gffs.volumes.filesystems.apple.hfs import HfsPlus
from tests.lab import SECTOR, corpus, run, tool
from tests.volumes.disks import plant
from tests.volumes.examiner import Case, by_path, kinds, ranges, sleuth
from tests.volumes.filesystems.hfs_writer import (
    BLOCK,
    FILE_INODES,
    FOLDER_INODES,
    LINK_CHAIN,
    Writer,
)
from tests.volumes.trees import contents

_noise = random.Random(1150).randbytes
DATA, RESOURCES, ATTRIBUTE = _noise(20 * BLOCK - 7), _noise(10 * BLOCK), _noise(10 * BLOCK - 1)
CHAINED, UNCHAINED, LETTER = _noise(5000), _noise(600), _noise(100)
TEXT, BAD_BLOCK = b"compressible " * 40, 250


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    volume = Writer()
    files, folders = volume.add(2, FILE_INODES), volume.add(2, FOLDER_INODES)
    scattered = volume.add(2, "scattered", DATA, resources=RESOURCES)
    volume.set_attribute(scattered, "small", b"value")
    volume.set_attribute(volume.add(2, "tagged", b""), "large", ATTRIBUTE)
    decmpfs = struct.pack("<4sIQ", b"fpmc", 3, len(TEXT)) + zlib.compress(TEXT)
    volume.set_attribute(volume.add(2, "compressed", b""), "com.apple.decmpfs", decmpfs)
    chained = volume.add(files, f"iNode{volume.next_id}", CHAINED, special=2, flags=LINK_CHAIN)
    number = volume.next_id  # The Sleuth Kit finds a target only if this is also its CNID
    volume.add(files, f"iNode{number}", UNCHAINED, special=2)
    for n in 1, 2:
        volume.add(2, f"chained{n}", b"", finder=b"hlnkhfs+", special=chained, flags=LINK_CHAIN)
        volume.add(2, f"unchained{n}", b"", finder=b"hlnkhfs+", special=number)
    shared = volume.add(folders, f"dir_{volume.next_id}", special=1, flags=LINK_CHAIN)
    volume.add(shared, "letter", LETTER)
    volume.add(2, "backup", b"", finder=b"fdrpMACS", special=shared, flags=LINK_CHAIN)
    for n in range(10):
        volume.add(2, f"empty{n}", b"")
    volume.mark_bad_block(BAD_BLOCK)
    return volume.write(tmp_path_factory.mktemp("hfs") / "written.img")


@pytest.fixture(params=["by macOS", "written"])
def either(request, written):
    return written if request.param == "written" else corpus("dfvfs/hfsplus.raw")


def opened(data):
    storage = BlockCache(lambda at, n: (data[at : at + n], []), len(data), BLOCK, len(data))
    return HfsPlus(Device(storage, [(0, 0, len(data))], len(data)))


def extracted(case, code):
    run("extract", case.image, case.matrix, folder := case.image.with_name("out"), code=code)
    return contents(folder)


def icat(image, inode):
    return tool("icat", image, inode).stdout


def test_the_special_files_are_those_of_fls_and_icat(either):
    data = either.read_bytes()
    system = opened(data)
    ours = {e.name: e for e in system.entries(2) if e.internal and e.name.startswith("$")}
    theirs = re.findall(r"(\d+):\t(\$\w+)", sleuth("fls", either))
    assert [(str(entry.inode), name) for name, entry in ours.items()] == theirs
    for name in "$ExtentsFile", "$CatalogFile", "$AllocationFile", "$AttributesFile":
        stream = system.node(ours[name].key).content
        stored = b"".join(data[at : at + length] for _, at, length in stream.extents())
        assert stored[: stream.size] == icat(either, ours[name].inode)


def test_free_space_is_that_of_blkls(either):
    system = opened(either.read_bytes())
    free = system.free(Intervals([0], [system.size])).units(BLOCK)
    theirs = re.findall(r"^(\d+)\|f", sleuth("blkls", "-l", either), re.M)
    assert list(free.numbers()) == [int(block) for block in theirs]


def test_every_block_that_is_in_use_has_one_owner(either):
    system = opened(either.read_bytes())
    owned = [place for each in system.structures() if not each.is_vital for place in each.places]
    waiting, seen = [system.root], set()
    for entry in waiting:
        if entry.inode not in seen:
            seen.add(entry.inode)
            footprint = system.footprint(entry, None)
            owned += [(at, at + n) for each in footprint.allocations for _, at, n in each.extents]
            waiting += system.entries(footprint.folder) if footprint.folder else ()
    whole = Intervals([0], [system.size])
    assert list(Intervals.of(owned)) == list(whole - system.free(whole))
    assert Intervals.of(owned).total == sum(stop - start for start, stop in owned)


def test_names_times_and_attributes_are_those_of_libfshfs():
    image, library = corpus("dfvfs/hfsplus.raw"), pyfshfs.volume()
    library.open(str(image))
    system = opened(image.read_bytes())
    waiting = [system.root]
    for entry in waiting:
        node, theirs = system.node(entry.key), library.get_file_entry_by_identifier(entry.inode)
        assert (node.mode, node.target) == (theirs.file_mode, theirs.symbolic_link_target)
        stamps = "access", "modification", "entry_modification", "creation"
        seconds = [getattr(theirs, f"get_{each}_time_as_integer")() for each in stamps]
        assert [time // 10**9 + 2_082_844_800 for time in node.times] == seconds
        for attribute in theirs.extended_attributes:
            assert node.streams[attribute.name].decode(0) == attribute.read()
        if node.folder:
            children = [each for each in system.entries(node.folder) if not each.internal]
            names = [each.name for each in theirs.sub_file_entries if "HFS+" not in each.name]
            assert [each.name for each in children] == names
            waiting += children
    assert len(waiting) == 11


def test_forks_attributes_and_hard_links_come_out(written, tmp_path):
    found = extracted(Case(written, tmp_path), code=0)
    files = {"scattered": DATA, "compressed": TEXT, "backup/letter": LETTER}
    files |= {"chained1": CHAINED, "chained2": CHAINED}
    files |= {"unchained1": UNCHAINED, "unchained2": UNCHAINED}
    inodes = {p: n for n, p in re.findall(r"(\d+):\t(.*)", sleuth("fls", "-rp", written))}
    for path, data in files.items():
        assert found[f"0/{path}"] == (data,) == (icat(written, inodes[path]),)
    assert found["streams/0/scattered:com.apple.ResourceFork"] == (RESOURCES,)
    assert found["streams/0/scattered:small"] == (b"value",)
    assert found["streams/0/tagged:large"] == (ATTRIBUTE,)
    with open(tmp_path / "out/manifest.csv") as manifest:
        ours = {row["path"]: row["inode"] for row in csv.DictReader(manifest)}
    assert all(ours[f"0/{path}"] == inodes[path] for path in files)


def test_a_link_number_need_not_be_the_cnid_of_its_target(tmp_path):
    volume = Writer()
    volume.add(volume.add(2, FILE_INODES), "iNode123456789", UNCHAINED, special=1)
    volume.add(2, "link", b"", finder=b"hlnkhfs+", special=123456789)
    found = extracted(Case(volume.write(tmp_path / "linked.img"), tmp_path), code=0)
    assert found["0/link"] == (UNCHAINED,)


def test_an_alias_of_a_folder_is_no_hard_link(tmp_path):
    volume = Writer()
    volume.add(2, "alias", b"", resources=LETTER, finder=b"fdrpMACS")
    found = extracted(Case(volume.write(tmp_path / "alias.img"), tmp_path), code=0)
    assert found["streams/0/alias:com.apple.ResourceFork"] == (LETTER,)


def test_a_compressed_file_is_damaged_where_its_resource_fork_is(tmp_path):
    volume = Writer()
    cnid = volume.add(2, "packed", b"", resources=UNCHAINED)
    volume.set_attribute(cnid, "com.apple.decmpfs", struct.pack("<4sIQ", b"fpmc", 4, 9000))
    case = Case(volume.write(tmp_path / "packed.img"), tmp_path)
    files = by_path(case.listing(case.sector_of(UNCHAINED)))
    assert ranges(files["/packed"]) == ranges(files["/packed:RSRC"]) == [(0, SECTOR)]


def test_a_deep_catalog_that_xorriso_wrote_gives_each_name_its_own_bytes(tmp_path):
    names = [f"d{n % 3}/{'Ff'[n % 2]}ile {n} {'long ' * 30}x" for n in range(400)]
    files = {name: name.encode() for name in [*names, "5 \u00b5m", "5 \u03bcm"]}
    tree, disc = plant(tmp_path / "tree", files), tmp_path / "disc.iso"
    options = "-hfsplus", "-apm-block-size", 512, "-input-charset", "utf-8"
    tool("xorriso", "-as", "mkisofs", *options, "-R", "-o", disc, tree)
    data = disc.read_bytes()
    (tmp_path / "hfs.img").write_bytes(data[data.index(b"H+\0\4") - 1024 :])
    found = extracted(Case(tmp_path / "hfs.img", tmp_path), code=0)
    assert {name: found[f"0/{name}"][0] for name in files} == files


def test_damage_is_named_in_each_fork_and_under_each_link(written, tmp_path):
    case = Case(written, tmp_path)
    pieces = DATA[19 * BLOCK :], RESOURCES[9 * BLOCK :], ATTRIBUTE[9 * BLOCK :], UNCHAINED
    listing = case.listing(*(case.sector_of(p[:64]) for p in pieces), BAD_BLOCK * BLOCK // SECTOR)
    links = "/unchained1", "/unchained2", "/^^^^HFS+ Private Data/iNode22"
    assert {path: ranges(file) for path, file in by_path(listing).items()} == {
        "/scattered": [(19 * BLOCK, SECTOR)],
        "/scattered:RSRC": [(9 * BLOCK, SECTOR)],
        "/tagged:large": [(9 * BLOCK, SECTOR)],
        "/$BadBlockFile": [],
        **{path: [(0, SECTOR)] for path in links},
    }
    assert listing.incomplete == ()


def test_the_alternate_volume_header_serves_the_list_and_extract(written, tmp_path):
    case = Case(written, tmp_path)
    listing = case.listing(2, case.sector_of(LETTER))
    assert [file.path.rpartition("/")[2] for file in listing.files] == ["letter"]
    assert "quarantined sectors in its volume header" in " ".join(listing.incomplete)
    found = extracted(case, code=1)
    assert (found["0/scattered"], found["0/compressed"]) == ((DATA,), (TEXT,))


def test_damage_to_the_alternate_volume_header_leaves_the_list_complete(written, tmp_path):
    listing = Case(written, tmp_path).listing(written.stat().st_size // SECTOR - 2)
    assert (listing.files, kinds(listing), listing.incomplete) == ((), ["metadata"], ())


def test_the_special_files_are_found_without_the_catalog(written, tmp_path):
    case = Case(written, tmp_path)
    listing = case.listing(case.sector_of(icat(written, 4)[:64]), BLOCK // SECTOR + 1)
    assert by_path(listing).keys() == {"/$CatalogFile", "/$AllocationFile"}
    assert not [what for what in extracted(case, code=1).values() if DATA in what]


def test_a_lost_catalog_sector_costs_only_the_records_in_it(written, tmp_path):
    case = Case(written, tmp_path)
    case.listing(case.sector_of(b"\0\0\0\2\0\6" + "empty7".encode("utf-16-be")))
    found = extracted(case, code=1)
    assert 7 <= sum(f"0/empty{n}" in found for n in range(10)) < 10
    assert found["0/scattered"] == (DATA,)
    assert ",incomplete," in (tmp_path / "out/manifest.csv").read_text()


def test_without_the_overflow_file_the_first_extents_are_still_named(tmp_path):
    volume = Writer()
    volume.add(2, "scattered", DATA)
    case = Case(image := volume.write(tmp_path / "small.img"), tmp_path)
    sectors = [case.sector_of(each[:64]) for each in (icat(image, 3), DATA, DATA[19 * BLOCK :])]
    listing = case.listing(*sectors)
    assert ranges(by_path(listing)["/scattered"]) == [(0, SECTOR)]
    assert "unknown" in kinds(listing)
    assert "0/scattered" not in extracted(case, code=1)


def test_damage_where_a_disc_has_its_descriptors_hides_no_file(tmp_path):
    case = Case(corpus("dfvfs/hfsplus.raw"), tmp_path)
    listing = case.listing(*range(64, 72), case.sector_of(b"place,user,password"))
    assert by_path(listing).keys() == {"/$ExtentsFile", "/passwords.txt"}
    assert "0/a_directory/a_file" in extracted(case, code=1)


def test_a_gap_between_overflow_extents_is_no_hole(written):
    data = written.read_bytes()
    entry = next(each for each in opened(data).entries(2) if each.name == "scattered")
    key, moved = (struct.pack(">HBx2I", 10, 0, entry.inode, block) for block in (16, 17))
    with pytest.raises(Malformed, match=f"the extents of file {entry.inode} hold 65,536 of"):
        opened(data.replace(key, moved)).node(entry.key).content.extents()
