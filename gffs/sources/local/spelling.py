"""The letter case of a file name, on file systems that ignore case."""

import os
import unicodedata
from contextlib import suppress

from gffs.sources.urls import local_path


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def as_listed(location: str) -> str:
    """exFAT, FAT and SMB open a file in any letter case, but list it in only one. The other
    segments of a set are found in that listing, so the search must start from its spelling."""
    if (path := local_path(location)) is None:
        return location
    folder, name = os.path.split(path)
    twin = os.path.join(folder, name.swapcase())
    if not (os.path.lexists(twin) and os.path.lexists(path)):
        return location  # letter case matters here, so the folder need not be listed
    with suppress(OSError):
        spellings = [each for each in os.listdir(folder or ".") if _folded(each) == _folded(name)]
        if spellings and name not in spellings:
            return os.path.join(folder, spellings[0])
    return location
