"""The ways in which one location can be read as an image.

A file may be raw media, a segment of a set, or a container. Its name, size and signatures only
propose these readings; `proof.hints.placement` lets the sealed cells choose among them.
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

from gffs.sources.detect.images import is_raw
from gffs.sources.detect.inside import inside_openers
from gffs.sources.ewf.source import EwfSource, is_ewf
from gffs.sources.locations import exists, open_file
from gffs.sources.source import Source
from gffs.sources.split.siblings import SiblingFiles

Opener = Callable[[], Source]
"""Opens one reading. It raises InputError for a container that gffs refuses."""


def named_file(location: str, usual: Source, stack: ExitStack) -> Source | None:
    """The one file at `location`, byte for byte. None for a lost segment. `stack` closes it."""
    if usual.first_file is None:
        return usual
    if not exists(location):
        return None
    return stack.enter_context(open_file(location, uncached=usual.is_uncached))


def other_readings(location: str, usual: Source, file: Source | None, size: int) -> list[Opener]:
    """What else `location` may mean, if the image has `size` bytes.

    `usual` is what `open_image` made of it, and `file` is the `named_file`.
    """
    openers: list[Opener] = []
    if file is not None and file is not usual and (file.size == size or usual.size != size):
        openers.append(partial(open_file, location, uncached=usual.is_uncached))
    if file is not None and is_raw(usual):
        openers += inside_openers(location, file)
    if usual.size == size or not is_raw(usual):
        return openers
    if file is usual and is_ewf(usual):  # its signature is damaged
        openers.append(partial(EwfSource, location, usual.is_uncached))
    wider = SiblingFiles(location).named_set(usual.is_uncached)
    if wider is not None and len(wider.files) > len(usual.files):
        openers.append(lambda: wider)
    return openers
