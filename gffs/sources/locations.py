"""A location is a local path or a URL. These functions treat the two alike."""

import os
import re
from collections.abc import Iterable
from urllib.parse import unquote

from gffs.errors import InputError
from gffs.sources.local.raw import RawSource, cannot_open, is_outage
from gffs.sources.local.standard_streams import reserve_standard_streams
from gffs.sources.local.stream import STANDARD_INPUT, StreamSource, is_stream
from gffs.sources.source import Source
from gffs.sources.urls import is_url, is_web, local_path, redacted, split_version

Location = str | os.PathLike[str]

MATRIX_SUFFIX = ".gffs"


def shown(location: str) -> str:
    """The location without credentials, for a message or a report."""
    return redacted(location) if is_url(location) else location


def split_query(location: str) -> tuple[str, str]:
    """A web address's path and its query. Other locations have no query."""
    match = re.fullmatch(r"(https?://[^?#]*)(.*)", location, re.DOTALL | re.IGNORECASE)
    return (match[1], match[2]) if match else (location, "")


def beside(location: str, suffix: str) -> str:
    """The file named like `location` with `suffix` added. A version belongs to one object only."""
    path, query = split_query(split_version(location)[0])
    others = re.sub(r"(?<=[?&])versionId=[^&#]*&?", "", query)
    return path + suffix + (query if others == query else others.rstrip("?&"))


def base_name(location: str) -> str:
    name = os.path.basename(shown(location))
    return unquote(name).replace("/", "_") if is_web(location) else name


def absolute(location: str) -> str:
    return location if is_url(location) else os.path.join(os.getcwd(), location)


def exists(location: str) -> bool:
    if (path := local_path(location)) is not None:
        try:
            os.stat(path)
        except (OSError, ValueError) as error:
            if isinstance(error, OSError) and is_outage(error):
                raise cannot_open(path, error) from error
            return False
        return True
    from gffs.sources.remote.source import Store

    return Store(location).exists()


def open_file(location: str, keep_open: bool = True, uncached: bool = False) -> Source:
    """Opens one file as raw bytes, without detecting its format."""
    reserve_standard_streams()
    if (path := local_path(location)) is not None:
        return RawSource(path, keep_open, uncached)
    from gffs.sources.remote.source import RemoteSource

    return RemoteSource(location, is_segment=not keep_open)


def shorten_retries(locations: Iterable[str]) -> None:
    """Makes reads from the servers of these locations give up sooner in an outage."""
    for location in locations:
        if local_path(location) is None:
            from gffs.sources.remote.source import Store

            Store(location).retries.shorten()


def read_small(location: str, what: str, limit: int, uncached: bool = False) -> bytes:
    """Reads a whole file of at most `limit` bytes. `what` names its kind for the error."""
    too_large = InputError(f"{shown(location)}: too large to be {what}; check the arguments")
    if location != STANDARD_INPUT and is_stream(location):  # as the shell's <(...) gives it
        with StreamSource(location) as pipe:
            if (content := pipe.rest(limit)) is None:
                raise too_large
            return content
    with open_file(location, uncached=uncached) as file:
        if file.size > limit:
            raise too_large
        return file.read(0, file.size)
