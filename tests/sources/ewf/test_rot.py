"""Rot in a container costs only what it touched."""

import os
import random
import shutil

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gffs
from gffs.sources.detect.images import open_image
from gffs.sources.ewf.sections import sections
from gffs.sources.local.raw import RawSource
from tests.heal.clinic import differing, put, zeroed
from tests.lab import MIB, SECTOR, corpus, flip, refusal, result, run, sectors_of, tool

EXAMPLES = int(os.environ.get("GFFS_EXAMPLES", 150))
KINDS = {"plain": "-c none", "compressed": "-c fast", "s01": "-c fast -f smart"}


def media():
    generator = random.Random(5)
    words = b"".join(b"%d words " % generator.randrange(999) for _ in range(250_000))
    parts = generator.randbytes(2 * MIB), bytes(MIB), words, generator.randbytes(3 * MIB)
    content = b"".join(parts)
    return content[: len(content) // SECTOR * SECTOR]


class Acquired:
    def __init__(self, folder, flags):
        self.media, self.matrix = media(), folder / "matrix"
        (folder / "raw.dd").write_bytes(self.media)
        gffs.seal(folder / "raw.dd", self.matrix)
        tool("ewfacquire", "-u", "-S", "1MiB", *flags.split(), "-t", "disk", "raw.dd", cwd=folder)
        self.segments = sorted(folder.glob("disk.*"))
        with open_image(str(self.segments[0])) as source:
            sizes = [size for size, count in source.segments.sizes for _ in range(count)]
        starts = [sum(sizes[:number]) // SECTOR for number in range(len(sizes) + 1)]
        self._costs = {}
        self.held = [set(range(*starts[number : number + 2])) for number in range(len(sizes))]

    def __repr__(self):
        return str(self.segments[0])

    def lost(self, first):
        """The quarantined sectors; all others are served as they were."""
        with gffs.open(first, self.matrix, zero_fill=True) as image:
            served, report = image.read(), image.report()
        lost = sectors_of(report.quarantined)
        assert not differing(served, zeroed(self.media, lost))
        return lost

    def cost_of_deleting(self, number):
        """Its sectors, and the suspects that share a cell with them."""
        if number not in self._costs:
            segment = self.segments[number]
            aside = segment.rename(segment.with_name("aside"))
            try:
                self._costs[number] = self.lost(self.segments[number == 0])
            finally:
                aside.rename(segment)
        return self._costs[number]

    def copied(self, folder):
        return [shutil.copyfile(each, folder / each.name) for each in self.segments]


@pytest.fixture(scope="module", params=KINDS)
def acquired(request, tmp_path_factory):
    return Acquired(tmp_path_factory.mktemp("acquired"), KINDS[request.param])


def bookkeeping(segment):
    """Offsets of everything that is no chunk."""
    with RawSource(str(segment)) as file:
        parts = [range(13)]
        for each in sections(file):
            holds_chunks = each.kind == "sectors" or len(each.body) > 5000
            parts.append(range(each.at, each.at + 200 if holds_chunks else each.end))
    return [offset for part in parts for offset in part]


def spoil(segment, generator):
    """A flipped bit or a zeroed sector, mostly where it can do the most harm."""
    content = segment.read_bytes()
    at = generator.choice(bookkeeping(segment) if generator.random() < 0.8 else range(len(content)))
    if generator.random() < 0.5:
        put(segment, at, bytes([content[at] ^ 1 << generator.randrange(8)]))
    else:
        put(segment, at // 512 * 512, bytes(len(content[at // 512 * 512 :][:512])))
    return content


@settings(max_examples=EXAMPLES)
@given(st.integers(0, 1 << 30))
def test_a_flipped_bit_or_a_zeroed_sector_never_costs_more_than_its_segment(acquired, seed):
    generator = random.Random(seed)
    number = generator.randrange(len(acquired.segments))
    segment = acquired.segments[number]
    before = spoil(segment, generator)
    try:
        lost = acquired.lost(acquired.segments[0])
        report = gffs.verify(acquired.segments[0], acquired.matrix)
        named = {flaw.segment for flaw in report.container_damage}
        assert lost <= acquired.held[number] or lost <= acquired.cost_of_deleting(number)
        assert named == ({str(segment)} if segment.read_bytes() != before else set())
    finally:
        segment.write_bytes(before)


@pytest.mark.parametrize("gone", [(0,), (1, 3), (0, 2, 4), (1, 2, 4, 5)])
@pytest.mark.parametrize("sealed_as", ["raw", "container"])
def test_only_the_sectors_of_lost_segments_are_missing(acquired, tmp_path, gone, sealed_as):
    segments, matrix = acquired.copied(tmp_path), acquired.matrix
    if sealed_as == "container":
        gffs.seal(segments[0], matrix := tmp_path / "matrix")
    for number in gone:
        segments[number].unlink()
    report = gffs.verify(segments[0], matrix)
    assert sectors_of(report.quarantined, "missing") == set().union(
        *(acquired.held[n] for n in gone)
    )
    assert not sectors_of(report.quarantined, "corrupt")
    assert {str(segments[n]) for n in gone} >= {flaw.segment for flaw in report.container_damage}


def test_a_damaged_container_is_exit_1_though_every_sector_is_proven(acquired, tmp_path):
    first = acquired.copied(tmp_path)[0]
    flip(first, 100)
    report = result("verify", first, acquired.matrix, code=1)
    assert (report["verdict"], report["quarantined"]) == ("intact", [])
    assert report["container_damage"] == [
        {"segment": str(first), "problem": "its case text is damaged"}
    ]
    assert "case text" in run("verify", first, acquired.matrix, code=1).stdout
    assert "case text" in refusal("seal", first)
    run("repair", first, acquired.matrix, "-o", tmp_path / "new.dd")


def test_segments_whose_names_were_swapped_go_by_their_numbers(acquired, tmp_path):
    segments = acquired.copied(tmp_path)
    for name, other in ((1, 3), (3, 1)):
        shutil.copyfile(acquired.segments[other], segments[name])
    assert not acquired.lost(segments[0])


def test_an_ex01_that_libewf_rejects_is_lost(tmp_path):
    image = shutil.copyfile(corpus("ex01/zeros_128s_compressed.Ex01"), tmp_path / "disk.Ex01")
    gffs.seal(image)
    flip(image, image.stat().st_size - 100, 90)
    report = result("verify", image, code=1)
    assert sectors_of(report["quarantined"], "missing") == set(range(128))
