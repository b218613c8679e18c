"""Disclosures of given sectors, made and read without the readers of files."""

from contextlib import ExitStack

from gffs import outputs
from gffs.custody.trust import Trust
from gffs.disclosure.writer import write_disclosure
from gffs.heal.choice import HealerChoice
from gffs.intervals import Intervals
from gffs.opening import Request
from gffs.parallel import no_progress


def disclose_sectors(image, matrix, target, chosen, withheld=(), **healers):
    """`chosen` and `withheld` are pairs of a first sector and the one after the last."""
    request = Request(str(image), str(matrix), Trust(), False, HealerChoice(**healers), False, 2)
    with ExitStack() as stack:
        view, inputs = request.open_image(stack)
        out = stack.enter_context(outputs.create(str(target), inputs, True))
        sets = Intervals.of(chosen), Intervals.of(withheld)
        written = write_disclosure(view, *sets, out, 2, no_progress)
        out.commit()
    return written
