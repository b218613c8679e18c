"""The catalog file of HFS+. It follows Apple's TN1150, "Catalog File" and "Hard Links"."""

from collections.abc import Callable, Iterator
from typing import Annotated, NamedTuple

from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unreadable
from gffs.volumes.filesystems.apple.btree import BTree, Key
from gffs.volumes.interface import Entry, wide_text
from gffs.volumes.structs import StructLayout

kHFSRootParentID, kHFSRootFolderID = 1, 2
kHFSPlusFolderRecord, kHFSPlusFileRecord = 1, 2
kHFSHasLinkChainMask = 0x20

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
    fileMode: Annotated[int, 42, "H"]
    special: Annotated[int, 44, "I"]
    """`iNodeNum` in a hard link, and `linkCount` in its target."""
    fileType: Annotated[bytes, 48, "4s"]
    fileCreator: Annotated[bytes, 52, "4s"]

    @property
    def is_folder(self) -> bool:
        return self.recordType == kHFSPlusFolderRecord


class HFSPlusCatalogFile(NamedTuple):
    dataFork: Annotated[bytes, 88, "80s"]
    resourceFork: Annotated[bytes, 168, "80s"]


_KEY, _RECORD = StructLayout(HFSPlusCatalogKey, ">"), StructLayout(CatalogRecord, ">")
_FILE = StructLayout(HFSPlusCatalogFile, ">")


class Catalog:
    """A key is the position of a record in the catalog file, so no name has to be case-folded.

    The key of the root folder is its CNID, which is known even if the catalog is lost.
    """

    def __init__(self, open_file: Callable[[int], Device]) -> None:
        self._tree = BTree("catalog file", open_file, _parse_key)
        self._private_folders: dict[str, int] = {}

    def record(self, key: int) -> CatalogRecord:
        if key != kHFSRootFolderID:
            return _RECORD.read(self._tree.file(key + _RECORD.size), key)
        for _, record, _ in self._children(kHFSRootParentID):
            return record
        raise Malformed("its catalog file has no record of the root folder")

    def forks(self, key: int) -> HFSPlusCatalogFile:
        return _FILE.read(self._tree.file(key + _FILE.size), key)

    def entries(self, folder: int) -> Iterator[Entry]:
        """A hard link has the inode and the key of its target."""
        problem = None
        for name, record, key in self._children(folder):
            try:
                inode, key = self._link_target(record) or (record.cnid, key)
            except Unreadable as error:
                problem = problem or error
                continue
            if folder == kHFSRootFolderID and name in _INTERNAL:
                yield Entry(_INTERNAL[name], inode, key, internal=True)
            else:
                yield Entry(name.replace("/", ":").replace("\0", "\u2400"), inode, key)
        if problem:
            raise problem

    def _children(self, *prefix: object) -> Iterator[tuple[str, CatalogRecord, int]]:
        for (_, name), data, position in self._tree.search(*prefix):
            if int.from_bytes(data[:2]) in (kHFSPlusFolderRecord, kHFSPlusFileRecord):
                yield name, _RECORD.parse(data), position

    def _link_target(self, link: CatalogRecord) -> tuple[int, int] | None:
        kind, is_chained = link.fileType + link.fileCreator, link.flags & kHFSHasLinkChainMask
        if not link.is_folder and kind == b"hlnkhfs+":
            folder, name = self._private_folder(_FILE_INODES), f"iNode{link.special}"
        elif not link.is_folder and kind == b"fdrpMACS" and is_chained:
            folder, name = self._private_folder(_FOLDER_INODES), f"dir_{link.special}"
        else:
            return None
        # The names in these folders sort alike with and without case folding.
        for _, target, key in self._children(folder, name):
            return target.cnid, key
        if is_chained:
            raise Malformed(f"hard link {link.cnid} leads to {name}, which is not in the catalog")
        return None  # an ordinary file that has the type of a link

    def _private_folder(self, name: str) -> int:
        """0, which no folder has, if there is none."""
        if name not in self._private_folders:
            found = (r.cnid for each, r, _ in self._children(kHFSRootFolderID) if each == name)
            self._private_folders[name] = next(found, 0)
        return self._private_folders[name]


def _parse_key(raw: bytes) -> Key:
    parent, length = _KEY.parse(raw)
    return parent, wide_text(raw[_KEY.size : _KEY.size + 2 * length], "utf-16-be")
