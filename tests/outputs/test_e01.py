"""The E01 that `repair` and `gather` write, as libewf and The Sleuth Kit read it."""

import hashlib
import os
import re
import resource
import shutil
import zlib
from contextlib import ExitStack, closing
from datetime import UTC, datetime
from pathlib import Path

import pytest

import gffs
from gffs.errors import GffsWarning, InputError
from gffs.heal.choice import HealerChoice
from gffs.heal.repair import Targets, repair
from gffs.intervals import Intervals
from gffs.outputs import commit_all, e01
from gffs.outputs.e01_sections import listable
from gffs.outputs.local import Output
from gffs.outputs.segment_set import SegmentSet
from gffs.parallel import no_progress
from gffs.proof.image.evidence import Evidence
from gffs.sources.aff4.source import Aff4Source
from gffs.sources.case_details import CaseDetails
from gffs.sources.detect.images import open_image
from gffs.sources.detect.records import case_details
from gffs.sources.ewf.case_text import parse_case_text
from gffs.sources.ewf.sections import sections
from gffs.sources.ewf.segment import Geometry, MediaKind
from gffs.sources.locations import open_file
from tests.heal.clinic import dispersed, protected, sealed
from tests.lab import corpus, damage, flip, random_image, refusal, result, run, tool

MIB = 1 << 20
ENVIRONMENT = os.environ | {"LC_ALL": "C.UTF-8", "TZ": "UTC"}
CASE = "-C", "Fäll 事件", "-E", "7/b", "-e", "Zoë", "-D", "a <disk>", "-N", "seized & bagged"


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def acquired(*flags, size=3 * MIB):
    raw = random_image(Path("disk.raw"), size)
    tool("ewfacquire", "-uq", "-t", "disk", "-c", "fast", *CASE, *flags, raw, env=ENVIRONMENT)
    first = min(Path().glob("disk.?01"))
    gffs.seal(first, "matrix")
    return first


def ewfinfo(path):
    text = tool("ewfinfo", path, env=ENVIRONMENT).stdout.decode()
    return dict(re.findall(r"(?m)^\t([^:\n]+):\t+(.*)$", text))


def error_runs(path):
    text = tool("ewfinfo", "-e", path).stdout.decode()
    return [(int(a), int(b)) for a, b in re.findall(r"(\d+) - \d+ \(?number: (\d+)", text)]


def require_media(path, media):
    verified = tool("ewfverify", "-q", "-d", "sha1", path).stdout.decode()
    for name in ("md5", "sha1"):
        assert verified.count(hashlib.new(name, media).hexdigest()) == 2  # stored and calculated


def repaired(image, matrix, target, force=False, parity=None, new_matrix=None):
    with ExitStack() as stack:
        evidence = stack.enter_context(Evidence.open(str(image), str(matrix)))
        healers, files = HealerChoice(parity and str(parity)).open(evidence, 2, stack)
        return repair(evidence, healers, files, Targets(target, new_matrix, force), 2, no_progress)


def written(name, media, segment_size, chunk=32768, force=False, errors=()):
    form = e01.E01Form(Geometry(len(media), chunk), MediaKind(), CaseDetails(), segment_size)
    with closing(SegmentSet(name, form.most_segments, [], [], force)) as files:
        writer = e01.E01Writer(files, form)
        pieces = (memoryview(media)[at : at + 100_000] for at in range(0, len(media), 100_000))
        writer.finish(writer.write_media(pieces, 2), Intervals.of(errors))
        commit_all([files])
    assert len(files.names) <= form.most_segments
    assert all(os.path.getsize(each) <= segment_size for each in files.names)
    return files.names


def noise(size):
    return hashlib.shake_128().digest(size)


def folder_contents():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def test_a_healed_e01_is_like_its_original_and_other_tools_accept_it():
    image = acquired("-S", "1MiB", "-m", "removable", "-M", "logical", "-b", 16, "-P", 4096)
    parity = protected(image, Path("matrix").absolute(), 20)
    original, media = ewfinfo(image), Path("disk.raw").read_bytes()
    flip(Path("disk.E02"), 500_000, 300)
    report = result("repair", image, "matrix", "--parity", parity, "-o", "new.E01")
    assert report["healed"]
    assert report["output"] == "new.E01"
    assert report["healers"] == [
        {"kind": "matrix", "file": "matrix"},
        {"kind": "parity", "file": str(parity)},
    ]
    assert report["e01"]["segments"] == [f"new.E0{number}" for number in (1, 2, 3, 4)]
    assert report["e01"]["segment_size"] == MIB
    assert report["e01"]["digests_match"][-1] == "container"
    require_media("new.E01", media)
    new = ewfinfo("new.E01")
    assert {key for key in original if new[key] != original[key]} <= {"Software version used"}
    assert tool("img_cat", "new.E01").stdout == media
    run("verify", "new.E01", "matrix")


def test_unhealed_and_unacquired_sectors_are_in_the_table_of_errors_until_they_heal():
    media = noise(MIB)
    written("disk.E01", media, 4 * MIB, errors=[(10, 14)])
    gffs.seal("disk.E01", "matrix")
    parity = protected(Path("disk.E01"), Path("matrix").absolute(), 20)
    Path("disk.dd").write_bytes(media)
    damage(Path("disk.dd"), [700, 701])
    text = run("repair", "disk.dd", "matrix", "-o", "half.e01", code=1).stdout
    assert "NOT those of the original" in text
    assert error_runs("half.e01") == [(10, 4), (700, 2)]
    require_media("half.e01", media[: 700 * 512] + bytes(1024) + media[702 * 512 :])
    with pytest.warns(GffsWarning, match="not that of the sealed image"):
        assert not repaired("half.e01", "matrix", "whole.E01", parity=parity).quarantined
    assert error_runs("whole.E01") == [(10, 4)]
    require_media("whole.E01", media)


def test_gather_keeps_what_the_matrix_notes(tmp_path):
    case = sealed(tmp_path, MIB + 512, case="Fäll", examiner="Zoë", note="two\nlines")
    text = run("gather", *dispersed(case, 2, 3)[1:], "-o", "new.E01").stdout
    assert "shares hold no container" in text
    require_media("new.E01", case.original)
    info = ewfinfo("new.E01")
    kept = info["Case number"], info["Examiner name"], info["Notes"], info.get("Acquisition date")
    assert kept == ("Fäll", "Zoë", "two lines", None)


def test_a_split_raw_image_gives_its_segment_size():
    for number in range(3):
        random_image(Path(f"disk.00{number + 1}"), 2 * MIB, number)
    gffs.seal("disk.001", "matrix")
    assert repaired("disk.001", "matrix", "new.E01").e01.segment_size == 2 * MIB


def test_case_details_come_from_whichever_header_is_sound():
    image = acquired(size=65536)
    with open_file(str(image)) as file:
        headers = [each for each in sections(file) if each.kind.startswith("header")]
    for header, case_number in zip(headers, ["Fäll 事件", "F?ll ??", ""], strict=True):
        flip(image, header.body.start + 20)
        with open_image(str(image)) as source:
            details = case_details(source)
        assert details.case_number == case_number
        assert bool(details.acquired) == bool(case_number)


def test_an_xheader_and_a_windows_code_page_are_read():
    xml = (
        "<xheader><notes>ä &amp; b</notes><acquiry_date>Sun Apr 20 07:56:50 2014 UTC</acquiry_date>"
    )
    date = datetime(2014, 4, 20, 7, 56, 50, tzinfo=UTC)
    assert parse_case_text(xml.encode("utf-8-sig")) == CaseDetails(notes="ä & b", acquired=date)
    header = b"1\r\nmain\r\nc\tn\tm\r\nF\xe4ll\t \t99999 1 1 0 0 0\r\n\r\n"
    assert parse_case_text(header) == CaseDetails("Fäll")


def test_the_case_details_of_an_aff4_are_read():
    with Aff4Source(str(corpus("aff4/Base-Linear.aff4"))) as source:
        details = case_details(source)
    assert details == CaseDetails(
        "Case ID: 1SR Canonical",
        "Drive 1",
        "Administrator",
        "Canonical Image Generation Test Case",
        "This is an appended case note; This is another appended case note",
        "ST-506",
        "SGAT5060001234",
        datetime(2016, 12, 7, 3, 40, 9, 131000, UTC),
    )


def test_an_ex01_keeps_its_case_details():
    image = corpus("ex01/zeros_128s_compressed.Ex01")
    gffs.seal(image, "matrix")
    repaired(image, "matrix", "new.E01")
    require_media("new.E01", bytes(65536))
    info = ewfinfo("new.E01")
    assert (info["Examiner name"], info["Media type"]) == ("examiner_name", "fixed disk")
    assert info["Acquisition date"] == "Fri May 15 03:27:14 2026"


def test_hundreds_of_segments_need_few_descriptors():
    media, limits = noise(130 * 4096), resource.getrlimit(resource.RLIMIT_NOFILE)
    highest = max(map(int, os.listdir("/proc/self/fd")))
    resource.setrlimit(resource.RLIMIT_NOFILE, (highest + 16, limits[1]))
    try:
        names = written("new.E01", media, 7000, chunk=4096)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert names[98:101] == ["new.E99", "new.EAA", "new.EAB"]
    assert sorted(os.listdir()) == names
    require_media("new.E01", media)


def test_many_tables_and_a_long_table_of_errors_are_read_back():
    media = noise(5120) + bytes(17000 * 512) + b"text" * 128
    errors = [(sector, sector + 1) for sector in range(0, 17000, 2)]
    assert len(written("new.E01", media, 420_000, chunk=512, errors=errors)) == 2
    require_media("new.E01", media)
    assert len(error_runs("new.E01")) == len(errors)
    with open_image("new.E01") as source:
        source.require_whole()
        assert source.read(0, source.size) == media
        assert len(source.unacquired) == len(errors)


def test_chunks_of_zeros_take_next_to_no_room_and_noise_is_stored():
    written("new.E01", bytes(4 * MIB) + noise(32768), MIB)
    content = Path("new.E01").read_bytes()
    assert noise(32768) + zlib.adler32(noise(32768)).to_bytes(4, "little") in content
    assert len(content) < 32768 + 12_000


def test_a_table_of_errors_ends_where_its_sector_numbers_do():
    top = (1 << 32) - 1
    sectors = Intervals.of([(5, 6), (top - 2, top + 9), (2 * top, 3 * top)])
    assert list(listable(sectors)) == [(5, 6), (top - 2, top)]


@pytest.mark.parametrize("taken", ["new.E01", "new.E03", "new.E05"])
def test_every_name_that_the_set_could_take_is_checked_first(taken):
    Path(taken).write_bytes(b"mine")
    with pytest.raises(InputError, match=f"{taken}: it exists"):
        SegmentSet("new.E01", 5, [], [], False)
    assert folder_contents() == {taken: b"mine"}


def test_force_removes_the_rest_of_a_longer_set_and_nothing_else():
    written("new.E01", noise(MIB), 200_000)
    os.unlink("new.E04")
    others = {"new.E09": b"notes", "new.LOG": b"log", "new.E20": Path("new.E02").read_bytes()}
    for name, content in others.items():
        Path(name).write_bytes(content)
    assert written("new.E01", noise(300 * 1024), 200_000, force=True) == ["new.E01", "new.E02"]
    assert sorted(os.listdir()) == sorted(["new.E01", "new.E02", *others])
    require_media("new.E01", noise(300 * 1024))
    with pytest.raises(InputError, match=r"new\.LOG: segment [\d,]+ may need this name"):
        SegmentSet("new.E01", 10_000, [], [], True)


@pytest.mark.parametrize("is_after", [False, True])
def test_an_interrupt_while_segments_get_their_names_brings_the_earlier_set_back(
    monkeypatch, is_after
):
    written("new.E01", noise(MIB // 2), 200_000)
    before, publish = folder_contents(), Output.publish

    def interrupted(output):
        if is_after or output.name != "new.E02":
            publish(output)
        if output.name == "new.E02":
            raise KeyboardInterrupt

    monkeypatch.setattr(Output, "publish", interrupted)
    with pytest.raises(KeyboardInterrupt):
        written("new.E01", noise(2 * MIB)[::-1], 200_000, force=True)
    assert folder_contents() == before


def test_a_failed_write_leaves_nothing(monkeypatch):
    write = Output.write

    def filling(output, data):
        if output.name == "new.E09":
            raise InputError("No space left on device")
        write(output, data)

    monkeypatch.setattr(Output, "write", filling)
    with pytest.raises(InputError, match="No space"):
        written("new.E01", noise(2 * MIB), 200_000)
    assert not os.listdir()


def test_no_segment_replaces_or_joins_an_input_or_another_output():
    image = acquired("-S", "1MiB")
    shutil.copy("matrix", "new.E02")
    before = folder_contents()
    for matrix, target, new_matrix, problem in [
        ("matrix", "disk.E01", None, "is an input"),
        ("matrix", "disk.e01", None, "would become a segment"),
        ("new.E02", "new.E01", None, "is an input"),
        ("matrix", "other.E01", "other.E03", "named twice"),
        ("matrix", "s3://bucket/new.E01", None, "only to a local folder"),
    ]:
        with pytest.raises(InputError, match=problem):
            repaired(image, matrix, target, True, new_matrix=new_matrix)
    assert folder_contents() == before


def test_only_an_e01_and_a_raw_file_are_written(tmp_path):
    case = sealed(tmp_path, 4096)
    assert "does not write this kind" in refusal("repair", *case.paths, "-o", "new.vmdk")
    for suffix in (
        "Ex01",
        "s01",
        "L01",
        "E02",
        "aff4",
        "AFF",
        "vhd",
        "vhdx",
        "qcow2",
        "vdi",
        "dmg",
    ):
        with pytest.raises(InputError, match="does not write this kind"):
            repaired(*case.paths, f"new.{suffix}")
    assert not list(Path().glob("new*"))
    for name in ("new.dd", "new.raw", "new.img", "new.bin", "new.iso", "new.001", "vmdk"):
        repaired(*case.paths, name)
        assert Path(name).read_bytes() == case.original


def test_a_container_that_was_sealed_as_a_file_comes_back_under_its_suffix():
    image = corpus("dfvfs/ext2.qcow2")
    gffs.seal(image, "matrix")
    repaired(image, "matrix", "new.qcow2")
    assert Path("new.qcow2").read_bytes() == image.read_bytes()
    with pytest.raises(InputError, match="does not write this kind"):
        repaired(image, "matrix", "new.vmdk")


def test_an_image_of_no_whole_sectors_is_refused(tmp_path):
    with pytest.raises(InputError, match="only whole sectors"):
        repaired(*sealed(tmp_path, 5000).paths, "new.E01")
