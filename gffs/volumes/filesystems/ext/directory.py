"""Directory entries. It follows directory.rst in the kernel's Documentation/filesystems/ext4."""

from collections.abc import Callable, Iterator
from typing import Annotated, NamedTuple

from gffs.volumes.checksums import crc32c
from gffs.volumes.device import Device, require_proven
from gffs.volumes.errors import Malformed, Unproven, Unreadable
from gffs.volumes.filesystems.ext.inode import ENCRYPT_FL, INLINE_DATA_FL, Record
from gffs.volumes.interface import Entry, name_text
from gffs.volumes.structs import StructLayout

_DOTS = (0, b"."), (12, b"..")
_FT_MAX = 8
_TAIL, _TAIL_SIZE = b"\0\0\0\0\x0c\0\0\xde", 12
"""The made-up entry that ends a block, up to the checksum that it holds."""
_SECTOR, _LARGEST_BLOCK = 512, 1 << 16
_AFTER_A_BREAK = "its name follows a break in its directory block, so it may be a removed name"
_WITHOUT_DOT = "its directory does not start with `.`, so this block may be another directory's"
ROOT_INO = 2


class DirEntry(NamedTuple):
    inode: Annotated[int, 0x0, "I"]
    rec_len: Annotated[int, 0x4, "H"]
    name_len: Annotated[int, 0x6, "B"]
    file_type: Annotated[int, 0x7, "B"]


_ENTRY = StructLayout(DirEntry, "<")
_NAME = _ENTRY.size


class DirectoryBlock:
    """One block of a directory, or one part of its inline data.

    A hash tree is not followed: its leaves are ordinary blocks, and its nodes read as empty ones.
    """

    def __init__(
        self, device: Device, folder: Record, start: int, size: int, last_inode: int
    ) -> None:
        self._folder, self._start, self._size, self._last_inode = folder, start, size, last_inode
        self._data, self._lost = device.salvage(start, size)

    def names(self, is_first: bool, is_in_use: Callable[[int], bool]) -> Iterator[Entry]:
        """After a lost or invalid entry it takes the chain up again, and raises at the end."""
        self._check(is_first)
        note = _WITHOUT_DOT if is_first and self._dot_owner() is None else None
        problem: Unreadable | None = None
        resume: int | None = 0
        while resume is not None:
            after = resume
            try:
                for at, inode, rec_len, name in self._chain(resume):
                    after = at + rec_len
                    if not inode or (at, name) in _DOTS:
                        continue
                    if problem is None:
                        yield Entry(name_text(name), inode, inode, note=note)
                    elif is_in_use(inode):
                        yield Entry(name_text(name), inode, inode, note=_AFTER_A_BREAK)
                break
            except Unreadable as error:
                problem, resume = problem or error, self._next_entry(after + 4)
        if problem:
            raise problem

    def removed_names(self) -> Iterator[Entry]:
        """Those that were removed by lengthening the entry before."""
        self._check(is_first=False)
        for at, _, rec_len, name in self._chain(0):
            if rec_len - len(name) > 2 * _NAME:
                end = min([at + rec_len, *(first for first, _ in self._lost if first > at)])
                slack = self._data[at + _NAME + (len(name) + 3 & ~3) : end].rstrip(b"\0")
                yield from _remains(slack, self._last_inode)
                require_proven(self._lost, at, at + rec_len)

    def _chain(self, at: int) -> Iterator[tuple[int, int, int, bytes]]:
        """The position, the inode, the length and the name of each entry from `at` on."""
        data, lost, size, parse = self._data, self._lost, self._size, _ENTRY.unpack_from
        is_plain = not self._folder.inode.i_flags & ENCRYPT_FL
        while (name_at := at + _NAME) <= size:
            inode, rec_len, name_len, _ = parse(data, at)
            if size == _LARGEST_BLOCK and not at and rec_len in (0, 0xFFFF) and any(data):
                rec_len = size
            if lost:
                require_proven(lost, at, name_at + name_len)
            if rec_len % 4 or not _NAME + (name_len if inode else 0) <= rec_len <= size - at:
                raise self._invalid_entry(at, "rec_len")
            name = data[name_at : name_at + name_len]
            is_cut = is_plain and 0 in name and self._is_blank(name_at + name_len - 1)
            if inode and (not name or is_cut):
                raise self._invalid_entry(at, "name")
            yield at, inode, rec_len, name
            at += rec_len

    def _invalid_entry(self, at: int, field: str) -> Malformed:
        return Malformed(f"the directory entry at byte {self._start + at:,} has an invalid {field}")

    def _next_entry(self, start: int) -> int | None:
        """The first place that holds a plausible entry, followed by another or by the end."""
        for at in range(start, self._size - _NAME, 4):
            inode, _, _, file_type = _ENTRY.unpack_from(self._data, at)
            if ROOT_INO < inode <= self._last_inode and file_type < _FT_MAX:
                chain, found = self._chain(at), False
                try:
                    found = not {0, ord("/")}.intersection(next(chain)[3])
                    next(chain, None)
                except Unproven:
                    pass
                except Malformed:
                    continue
                if found:
                    return at
        return None

    def _dot_owner(self) -> int | None:
        """The inode of its first entry: 0 if that is unused or absent, and None if it is not `.`.

        The kernel lists a folder without `.` all the same.
        """
        if self._folder.inode.i_flags & INLINE_DATA_FL:
            return 0
        owner, _, name_len, _ = _ENTRY.parse(self._data)
        is_dot = (name_len, self._data[_NAME : _NAME + 1]) == (1, b".")
        return owner if is_dot or not owner else None

    def _check(self, is_first: bool) -> None:
        """Raises if none of its names can be trusted."""
        number, _, _, inode, _, seed = self._folder
        if inode.i_flags & INLINE_DATA_FL:
            return
        where = f"the directory block at byte {self._start:,}"
        if is_first and self._dot_owner() not in (None, 0, number):
            raise Malformed(f"{where} is not the first of inode {number}")
        if seed is None or self._lost or self._is_tree_node():
            return
        checksum = crc32c(self._data[:-_TAIL_SIZE], seed).to_bytes(4, "little")
        if not self._data.endswith(_TAIL + checksum) and not self._breaks_at_blank_sector():
            raise Malformed(f"{where} fails its checksum")

    def _is_tree_node(self) -> bool:
        inode, rec_len, _, _ = _ENTRY.parse(self._data)
        if rec_len == _TAIL_SIZE and self._data[_NAME : _NAME + 2] == b".\0":
            return _ENTRY.parse(self._data, rec_len).rec_len == self._size - rec_len
        return not inode and rec_len == min(self._size, 0xFFFF)

    def _breaks_at_blank_sector(self) -> bool:
        """That explains a failed checksum, and leaves the other sectors as they were."""
        after = 0
        try:
            for at, _, rec_len, _ in self._chain(0):
                after = at + rec_len
        except Malformed:
            name_end = min(after + _NAME + self._data[after + 6], self._size)
            return any(self._is_blank(sector) for sector in (after, name_end - 1))
        return False

    def _is_blank(self, at: int) -> bool:
        start = at - at % _SECTOR
        return not any(self._data[start : start + _SECTOR])


def _remains(slack: bytes, last_inode: int) -> Iterator[Entry]:
    at = 0
    while at + _NAME < len(slack):
        inode, rec_len, name_len, file_type = _ENTRY.parse(slack, at)
        name = slack[at + _NAME : at + _NAME + name_len]
        fits = 0 < name_len == len(name) <= rec_len - _NAME and rec_len % 4 == 0
        if fits and file_type < _FT_MAX and ROOT_INO < inode <= last_inode and b"\0" not in name:
            yield Entry(name_text(name), inode, inode)
            at += _NAME + (name_len + 3 & ~3)
        else:
            at += 4
