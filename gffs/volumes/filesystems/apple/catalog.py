"""The catalog file of HFS+. It follows Apple's TN1150, "Catalog File" and "Hard Links"."""

from codecs import utf_16_be_decode
from collections.abc import Callable, Iterator, Set
from contextlib import suppress
from typing import Annotated, NamedTuple

from gffs.intervals import Interval
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unreadable
from gffs.volumes.filesystems.apple.btree import BTree, Key
from gffs.volumes.filesystems.apple.decmpfs import UF_COMPRESSED
from gffs.volumes.interface import Entry, Unlisted, wide_text
from gffs.volumes.structs import StructLayout

kHFSRootParentID, kHFSRootFolderID = 1, 2
kHFSPlusFolderRecord, kHFSPlusFileRecord = 1, 2
kHFSPlusFolderThreadRecord, kHFSPlusFileThreadRecord = 3, 4
kHFSHasAttributesMask, kHFSHasLinkChainMask = 0x04, 0x20
kHFSFirstUserCatalogNodeID = 16

_RECORD_SIZES = {kHFSPlusFolderRecord: 88, kHFSPlusFileRecord: 248}
_THREADS = kHFSPlusFolderThreadRecord, kHFSPlusFileThreadRecord
_LINK_TO_FILE, _LINK_TO_FOLDER = b"hlnkhfs+", b"fdrpMACS"
_DATA_FORK, _RESOURCE_FORK = slice(88, 168), slice(168, 248)
_REMEMBERED = 4096

_FILE_INODES, _FOLDER_INODES = "\0\0\0\0HFS+ Private Data", ".HFS+ Private Directory Data\r"
_INTERNAL = {
    _FILE_INODES: "^^^^HFS+ Private Data",  # as The Sleuth Kit spells it
    **{name: name for name in (_FOLDER_INODES, ".journal", ".journal_info_block")},
}


class HFSPlusCatalogKey(NamedTuple):
    parentID: Annotated[int, 2, "I"]
    nodeNameLength: Annotated[int, 6, "H"]


class CatalogRecord(NamedTuple):
    """What HFSPlusCatalogFile and HFSPlusCatalogFolder have in common."""

    recordType: Annotated[int, 0, "h"]
    flags: Annotated[int, 2, "H"]
    cnid: Annotated[int, 8, "I"]
    createDate: Annotated[int, 12, "I"]
    contentModDate: Annotated[int, 16, "I"]
    attributeModDate: Annotated[int, 20, "I"]
    accessDate: Annotated[int, 24, "I"]
    ownerID: Annotated[int, 32, "I"]
    groupID: Annotated[int, 36, "I"]
    ownerFlags: Annotated[int, 41, "B"]
    fileMode: Annotated[int, 42, "H"]
    special: Annotated[int, 44, "I"]
    """`iNodeNum` in a hard link, and `linkCount` in its target."""
    fileTypeAndCreator: Annotated[bytes, 48, "8s"]

    @property
    def is_folder(self) -> bool:
        return self.recordType == kHFSPlusFolderRecord

    @property
    def may_have_attributes(self) -> bool:
        return bool(self.flags & kHFSHasAttributesMask or self.ownerFlags & UF_COMPRESSED)


Item = tuple[CatalogRecord, bytes, bytes]
"""A record, with the HFSPlusForkData of its data fork and of its resource fork if it is a file."""

_KEY, _RECORD = StructLayout(HFSPlusCatalogKey, ">"), StructLayout(CatalogRecord, ">")


class Catalog:
    """A key is the position of a record in the catalog file, so no name has to be case-folded.

    The key of the root folder is its CNID, which is known even if the catalog is lost.
    """

    def __init__(self, open_file: Callable[[int], Device]) -> None:
        self._tree = BTree("catalog file", open_file, _parse_key)
        self._private_folders: dict[str, int] = {}
        self._latest: dict[int, Item] = {}
        """The records that were listed last, which are the ones that are asked for next."""
        self._links: set[int] = set()
        """The CNIDs of the hard links that were listed. Their entries have those of the targets."""
        self._folder_links: dict[int, int] = {}
        """The key of each of those that leads to a folder."""

    def volume_name(self) -> str | None:
        with suppress(Unreadable):
            for name, _, _ in self._children(kHFSRootParentID):
                return name
        return None

    def item(self, key: int) -> Item:
        if item := self._latest.get(key):
            return item
        if key == kHFSRootFolderID:
            for _, item, _ in self._children(kHFSRootParentID):
                return item
            raise Malformed("its catalog file has no record of the root folder")
        kind = int.from_bytes(self._tree.file(key + 2).read(key, 2))
        size = _RECORD_SIZES.get(kind, 0)
        return _item(self._tree.file(key + size).read(key, size))

    def places(self, key: int) -> list[Interval]:
        """Where a record lies in the volume."""
        if key == kHFSRootFolderID:
            return []
        return self._tree.places(
            key, _RECORD_SIZES[int.from_bytes(self._tree.file(key + 2).read(key, 2))]
        )

    def entries(self, folder: int) -> Iterator[Entry]:
        """A hard link has the inode and the key of its target, if that can be found."""
        for name, item, key in self._children(folder):
            if len(self._latest) >= _REMEMBERED:
                self._latest.clear()
            self._latest[key] = item
            inode = item[0].cnid
            if item[0].fileTypeAndCreator in (_LINK_TO_FILE, _LINK_TO_FOLDER):
                inode, key = self._follow(item, key)
            yield _entry(folder, name, inode, key)

    def _follow(self, item: Item, key: int) -> tuple[int, int]:
        link = item[0]
        with suppress(Unreadable):  # asking for its node gives the reason
            if target := self.link_target(item):
                self._links.add(link.cnid)
                if link.fileTypeAndCreator == _LINK_TO_FOLDER:
                    self._folder_links[link.cnid] = key
                return target
        return link.cnid, key

    def _children(self, *prefix: object) -> Iterator[tuple[str, Item, int]]:
        problem = None
        for (_, name), data, position in self._tree.search(*prefix):
            try:
                if name or int.from_bytes(data[:2]) not in _THREADS:
                    yield name, _item(data), position
            except Malformed as error:
                problem = problem or error
        if problem:
            raise problem

    def link_target(self, item: Item) -> tuple[int, int] | None:
        """Its CNID and its key. None if the record is no hard link."""
        link, data_fork, _ = item
        kind, is_chained = link.fileTypeAndCreator, link.flags & kHFSHasLinkChainMask
        if link.is_folder or any(data_fork[:8]):  # a link has no content of its own
            return None
        if kind == _LINK_TO_FILE:
            folder, name = self._private_folder(_FILE_INODES), f"iNode{link.special}"
        elif kind == _LINK_TO_FOLDER and is_chained:  # or else it is an alias of the Finder's
            folder, name = self._private_folder(_FOLDER_INODES), f"dir_{link.special}"
        else:
            return None
        # The names in these folders sort alike with and without case folding.
        for _, (target, _, _), key in self._children(folder, name):
            return target.cnid, key
        raise Malformed(f"hard link {link.cnid} leads to {name}, which is not in the catalog")

    def _private_folder(self, name: str) -> int:
        """0, which no folder has, if there is none."""
        if name not in self._private_folders:
            found = (i[0].cnid for each, i, _ in self._children(kHFSRootFolderID) if each == name)
            self._private_folders[name] = next(found, 0)
        return self._private_folders[name]

    def unlisted(self, seen: Set[int], counted: int | None) -> Iterator[Unlisted]:
        """`counted` is the number of files and folders in the volume header, if that is current."""
        for cnid, key in list(self._folder_links.items()):  # each owns the space of an alias
            yield Unlisted(Entry("", cnid, key), is_deleted=False, is_reserved=True)
        reached = len(self._links) + sum(inode >= kHFSFirstUserCatalogNodeID for inode in seen)
        wanted = self._tree.header().leafRecords
        if reached == counted and wanted == 2 * (reached + 1):  # each has a thread record too
            return
        records = items = threads = 0
        for (parent, name), data, key in self._tree.scan():
            records += 1
            if not name and int.from_bytes(data[:2]) in _THREADS:
                threads += 1
                continue
            with suppress(Malformed):
                cnid, items = (item := _item(data))[0].cnid, items + 1
                if cnid not in seen and cnid not in self._links:
                    entry = _entry(parent, name, cnid, self._follow(item, key)[1])
                    yield Unlisted(entry, False, parent)
        if records < wanted:
            raise Malformed(f"its catalog file counts {wanted:,} records, but has {records:,}")
        if (expected := max(threads - 1, counted or 0)) >= items:  # the root is not counted
            raise Malformed(f"it counts {expected:,} files and folders, but has {items - 1:,}")


def _item(data: bytes) -> Item:
    kind = int.from_bytes(data[:2])
    if kind not in _RECORD_SIZES or len(data) < _RECORD_SIZES[kind]:
        raise Malformed("a record in its catalog file is neither a file nor a folder")
    return _RECORD.parse(data), data[_DATA_FORK], data[_RESOURCE_FORK]


def _entry(folder: int, name: str, inode: int, key: int) -> Entry:
    if folder == kHFSRootFolderID and name in _INTERNAL:
        return Entry(_INTERNAL[name], inode, key, internal=True)
    return Entry(name.replace("/", ":").replace("\0", "\u2400"), inode, key)


def _parse_key(raw: bytes) -> Key:
    if len(raw) >= _KEY.size:
        parent, length = _KEY.unpack_from(raw)
        if len(name := raw[_KEY.size : _KEY.size + 2 * length]) == 2 * length:
            try:  # `bytes.decode` would look up the codec for each name
                return parent, utf_16_be_decode(name, "strict", True)[0]
            except UnicodeDecodeError:
                return parent, wide_text(name, "utf-16-be")
    raise Malformed("a name in its catalog file overruns its key")
