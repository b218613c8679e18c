"""Under the true seal, no disclosure gets a wrong byte served, by gffs or by the checker script."""

import struct
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path

import gffs
from gffs import outputs
from gffs.audit.formats import FORMATS, render
from gffs.custody.trust import Trust
from gffs.disclosure.layout import Part
from gffs.disclosure.record import HEAD
from gffs.disclosure.writer import write_disclosure
from gffs.heal.choice import HealerChoice
from gffs.intervals import Intervals
from gffs.matrix import frame
from gffs.opening import Request
from gffs.parallel import no_progress
from scripts import check_disclosure
from scripts.fuzzing import forgery
from scripts.fuzzing.inputs import Input
from scripts.fuzzing.specimens import SECTOR, Specimen, describe, require_served, specimens

REFRAME, RECHECK, NEW_MAP, NEW_RUNS, SHOW = (1 << bit for bit in range(5))
_CHOICES = ([(0, 40)], [(0, 4), (8, 12)], [(1, 2)])
_REFUSALS = (ValueError, LookupError, ArithmeticError, struct.error)  # the script's exit 2


def _forged(given: Input) -> bytes:
    """Each specimen has one record at most."""
    file = given.files[0]
    if not given.flags & RECHECK:
        return forgery.reframed(file) if given.flags & REFRAME else file
    parts, records = forgery.parts_and_records(file)
    parts[Part.MATRIX_HEADER] = forgery.reframed(parts[Part.MATRIX_HEADER])[: frame.SIZE]
    length, _, crc = HEAD.unpack_from(records.ljust(HEAD.size))
    packed, rest = records[HEAD.size :][:length], records[HEAD.size + length :]
    if given.flags & NEW_MAP:
        packed = zlib.compress(bytes(mark % 5 for mark in given.files[-1]))
    elif given.flags & NEW_RUNS:
        parts[Part.RUNS] = given.files[-1]
    records = HEAD.pack(len(packed), zlib.crc32(packed), crc) + packed + rest
    return forgery.disclosure_of(parts, records)


class Fuzzed:
    def __init__(self, folder: Path) -> None:
        self._specimens = specimens(folder)
        self._path, self._raw = folder / "fuzzed.part", folder / "fuzzed.raw"

    def _disclose(self, image: Path, matrix: Path, chosen: Intervals) -> bytes:
        request = Request(str(image), str(matrix), Trust(), False, HealerChoice(), False, 1)
        with ExitStack() as stack:
            view, inputs = request.open_image(stack)
            out = stack.enter_context(outputs.create(str(self._path), inputs, True))
            write_disclosure(view, chosen, Intervals(), out, 1, no_progress)
            out.commit()
        return self._path.read_bytes()

    def seeds(self) -> Iterator[Input]:
        for number, specimen in enumerate(self._specimens):
            images = specimen.damaged, specimen.image, specimen.image
            for image, runs in zip(images, _CHOICES, strict=True):
                with suppress(gffs.InputError):  # direct mode refuses less than a cell
                    file = self._disclose(image, specimen.matrix, Intervals.of(runs))
                    parts, records = forgery.parts_and_records(file)
                    marks = zlib.decompressobj().decompress(records[HEAD.size :])
                    for flags in (0, REFRAME, RECHECK | SHOW):
                        yield Input(number, flags, (file,))
                    yield Input(number, RECHECK | NEW_MAP, (file, marks))
                    yield Input(number, RECHECK | NEW_RUNS, (file, parts[Part.RUNS]))

    def check(self, given: Input) -> None:
        specimen = self._specimens[given.specimen % len(self._specimens)]
        self._path.write_bytes(_forged(given))
        self._check_script(specimen)
        if given.flags & SHOW:
            describe(self._path)
        report = gffs.verify(self._path, jobs=1)
        for name in FORMATS if given.flags & SHOW else ():
            "".join(render(name, report)).encode()
        if report.seal != specimen.seal:
            return
        withheld = Intervals.of((run.first, run.first + run.count) for run in report.withheld)
        for run in report.quarantined:
            assert not withheld.touches(run.first, run.first + run.count), "withheld, yet a finding"
        with gffs.open(self._path, jobs=1) as opened:
            require_served(opened, specimen.original)

    def _check_script(self, specimen: Specimen) -> None:
        self._raw.unlink(missing_ok=True)
        with open(self._path, "rb") as file, suppress(*_REFUSALS):
            check_disclosure.check(file, specimen.seal, str(self._raw))
        written = self._raw.read_bytes() if self._raw.exists() else b""
        for at in range(0, len(written), SECTOR):
            sector = written[at : at + SECTOR]
            assert not any(sector) or sector == specimen.original[at : at + SECTOR], "wrong bytes"
