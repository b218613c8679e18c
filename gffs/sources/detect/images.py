"""Picks the source for an image, by its first bytes and its name."""

from contextlib import ExitStack, suppress

from gffs.errors import InputError, Outage
from gffs.sources.ewf.names import is_segment_name
from gffs.sources.ewf.sections import SIGNATURES
from gffs.sources.ewf.source import EwfSource, has_ewf_sibling
from gffs.sources.local.spelling import as_listed
from gffs.sources.local.stream import STANDARD_INPUT
from gffs.sources.locations import MATRIX_SUFFIX, beside, exists, open_file
from gffs.sources.source import ReadError, Source
from gffs.sources.split.names import find_segments
from gffs.sources.split.siblings import SiblingFiles
from gffs.sources.split.source import SplitSource, missing_segment


def head_of(source: Source, length: int = 8) -> bytes:
    """The first bytes; none if they cannot be read, which the scan will report."""
    with suppress(ReadError):
        return source.read(0, min(length, source.size))
    return b""


def open_image(location: str, uncached: bool = False) -> Source:
    """A file, a split image or an EWF set. With `uncached`, reads bypass the page cache."""
    if location == STANDARD_INPUT:
        raise InputError("only `seal` reads standard input; name the image")
    location = as_listed(location)
    found = find_segments(location)
    try:
        file = open_file(next(iter(found[1].values())) if found else location, uncached=uncached)
    except Outage:
        raise
    except InputError:
        if (
            is_segment_name(location)
            and not exists(location)
            and has_ewf_sibling(location, uncached)
        ):
            return EwfSource(location, uncached)
        if found or exists(location) or not (rest := SiblingFiles(location).named_set(uncached)):
            raise
        return rest
    with ExitStack() as stack:
        has_signature = head_of(stack.enter_context(file)) in SIGNATURES
        if has_signature or (is_segment_name(location) and has_ewf_sibling(location, uncached)):
            return EwfSource(location, uncached)
        if found:
            return SplitSource(*found, uncached)
        stack.pop_all()
    return file


def is_raw(source: Source) -> bool:
    """Whether it is a plain file or a split raw image."""
    plain = source.first_file is None and source.kind in ("file", "remote file")
    return plain or isinstance(source, SplitSource)


def open_whole(location: str) -> Source:
    """What to seal: the image, or the larger set that it is certainly part of."""
    location = as_listed(location)
    with ExitStack() as stack:
        source = stack.enter_context(open_image(location))
        if isinstance(source, SplitSource) and not exists(location):
            raise missing_segment(location)
        if is_raw(source) and (wider := SiblingFiles(location).certain_set(len(source.files))):
            return wider
        stack.pop_all()
    return source


def default_matrix(location: str, source: Source) -> str:
    """IMAGE.gffs. A set has one matrix, beside its first segment, whichever one was named."""
    named = beside(location, MATRIX_SUFFIX)
    if source.first_file is None or exists(named):
        return named
    return beside(source.first_file, MATRIX_SUFFIX)


def existing_matrix(location: str, source: Source) -> str:
    """The default matrix, or else that of a set which `location` may be a later part of."""
    default, location = default_matrix(location, source), as_listed(location)
    if is_raw(source) and not exists(default) and (wider := SiblingFiles(location).named_set()):
        of_the_set = default_matrix(location, wider)
        return of_the_set if exists(of_the_set) else default
    return default
