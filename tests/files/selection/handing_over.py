"""Discloses and extracts in this process, and tells what a disclosure holds."""

import shutil
from contextlib import ExitStack, closing
from typing import NamedTuple

import numpy as np

from gffs import outputs
from gffs.custody.trust import Trust
from gffs.disclosure.writer import Written, write_disclosure
from gffs.files.extraction import extract, open_folder
from gffs.files.selection import Selector
from gffs.files.selection.model import Choice, Consequences
from gffs.heal.choice import HealerChoice
from gffs.opening import Request
from gffs.parallel import no_progress
from gffs.volumes.options import VolumeOptions
from tests.volumes.trees import manifest

PIECE = 32


class Told(NamedTuple):
    written: Written
    consequences: Consequences
    warnings: list[str]


def _request(image, matrix):
    return Request(str(image), matrix and str(matrix), Trust(), False, HealerChoice(), False, 1)


def disclose(case, target, choice: Choice, **options):
    with ExitStack() as stack:
        view, inputs = _request(case.image, case.matrix).open_image(stack)
        out = stack.enter_context(outputs.create(str(target), inputs, True))
        selector = stack.enter_context(closing(Selector(view, VolumeOptions(**options), choice)))
        selection = selector.select()
        written = write_disclosure(view, selection.chosen, selection.withheld, out, 1, no_progress)
        told = selector.consequences(written.disclosed - written.lost, written.twins, written.lost)
        out.commit()
    return Told(written, told, [*selection.warnings, *told.warnings])


def extracted(folder, image, matrix=None, **options):
    """Whether the exit code would be 0, and the rows of the manifest."""
    shutil.rmtree(folder, ignore_errors=True)
    with ExitStack() as stack:
        view, _ = _request(image, matrix).open(stack)
        out = stack.enter_context(open_folder(str(folder), [], False))
        done = extract(view, out, (), VolumeOptions(**options), no_progress)
        out.commit()
    return done.is_whole, manifest(folder)


def paths(mentions):
    return {each.path: each.what for each in mentions}


def pieces(content):
    """Enough runs of 32 bytes that each sector's worth has one, wherever it starts."""
    starts = {*range(0, len(content) - PIECE, 200), max(len(content) - PIECE, 0)}
    return {content[at : at + PIECE] for at in starts if len(set(content[at : at + PIECE])) > 8}


def found_in(data, wanted):
    """Those of the pieces that occur in the data, at any position."""
    wanted = {piece for piece in wanted if len(piece) == PIECE}
    heads = np.frombuffer(b"".join(piece[:4] for piece in wanted), "<u4")
    words = np.ndarray(max(len(data) - 3, 0), "<u4", data, strides=(1,))
    hits = np.flatnonzero(np.isin(words, heads)).tolist()
    return {data[at : at + PIECE] for at in hits} & wanted
