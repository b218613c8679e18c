"""Recognises the later names of a file, so that they become hard links to the first."""

import hashlib
from array import array
from contextlib import suppress
from itertools import chain
from typing import Generic, TypeVar

from gffs.files.catalog import Catalog
from gffs.files.model import Failure, File

T = TypeVar("T")


class HardLinks(Generic[T]):
    """Keeps a value for each file that has several names.

    An inode number does not settle it. Two names are one file only if they also agree in all that
    describes it, and have the same key or the same extents.
    """

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._known: dict[bytes, tuple[int, int, T]] = {}
        """The key of the first name, a fingerprint of its extents, and the value."""

    def get(self, file: File) -> T | None:
        with suppress(Failure):
            if file.links > 1 and (known := self._known.get(self._identity(file))):
                key, extents, value = known
                if key == file.name.key or extents == self._fingerprint(file):
                    return value
        return None

    def put(self, file: File, value: T) -> None:
        if file.links > 1:
            with suppress(Failure):
                self._known[self._identity(file)] = file.name.key, self._fingerprint(file), value

    def _identity(self, file: File) -> bytes:
        # On a disc each name has a record of its own, and hard links share only their extents.
        is_on_disc = file.size and self._catalog.kind_of(file.volume) == "iso9660"
        number = self._fingerprint(file) if is_on_disc else file.name.inode
        about = file.size, file.unit, file.mode, file.links, file.times, file.owner, file.group
        text = ascii((file.volume, number, file.name.stream, about))
        return hashlib.sha256(text.encode()).digest()

    def _fingerprint(self, file: File) -> int:
        numbers = array("Q", chain.from_iterable(self._catalog.placement(file).extents))
        return int.from_bytes(hashlib.sha256(numbers).digest())
