"""One volume of an APFS container. A key is the number of an inode."""

import stat
from collections.abc import Iterator, Sequence, Set
from contextlib import suppress
from functools import partial
from typing import Annotated, NamedTuple

from gffs.text import counted
from gffs.volumes.ciphers import Cipher
from gffs.volumes.decryption import Decryption
from gffs.volumes.errors import Malformed, Unreadable, Unsupported
from gffs.volumes.extents import Extent
from gffs.volumes.filesystems.apple import apfs_records as records
from gffs.volumes.filesystems.apple import decmpfs
from gffs.volumes.filesystems.apple.apfs_objects import (
    BTree,
    ObjectMap,
    Objects,
    Record,
    VolumeSeal,
)
from gffs.volumes.interface import (
    Caveat,
    Entry,
    FileSystem,
    Node,
    Stream,
    Unlisted,
    Whereabouts,
    name_text,
)
from gffs.volumes.structs import StructLayout

ROOT_DIR_INO_NUM, PRIV_DIR_INO_NUM, MIN_USER_INO_NUM = 2, 3, 16
UNIFIED_ID_SPACE_MARK = 0x0800_0000_0000_0000
SYMLINK_EA_NAME = "com.apple.fs.symlink"
APFS_FS_UNENCRYPTED, APFS_FS_ONEKEY, APFS_FS_PFK = 1, 8, 0x100
APFS_INCOMPAT_SEALED_VOLUME = 0x20
XATTR_DATA_STREAM, XATTR_DATA_EMBEDDED = 1, 2
FEXT_CRYPTO_ID_IS_TWEAK = 1

_HASHED_NAMES = 0x01 | 0x08  # APFS_INCOMPAT_CASE_INSENSITIVE and _NORMALIZATION_INSENSITIVE
_KNOWN_FEATURES = _HASHED_NAMES | APFS_INCOMPAT_SEALED_VOLUME | 0x02 | 0x04 | 0x40 | 0x80
"""Also dataless snapshots, a changed key, per-file keys, and a flag on preallocated extents."""
_REFUSED_FEATURES = {
    0x10: "it is an APFS volume whose restore did not finish",
    0x100: "it has a secondary file-system tree, which gffs cannot read",
}


class ApfsSuperblock(NamedTuple):
    apfs_incompatible_features: Annotated[int, 56, "Q"]
    apfs_omap_oid: Annotated[int, 128, "Q"]
    apfs_root_tree_oid: Annotated[int, 136, "Q"]
    apfs_revert_to_xid: Annotated[int, 160, "Q"]
    apfs_num_files: Annotated[int, 184, "Q"]
    apfs_num_directories: Annotated[int, 192, "Q"]
    apfs_num_symlinks: Annotated[int, 200, "Q"]
    apfs_num_other_fsobjects: Annotated[int, 208, "Q"]
    apfs_num_snapshots: Annotated[int, 216, "Q"]
    apfs_vol_uuid: Annotated[bytes, 240, "16s"]
    apfs_fs_flags: Annotated[int, 264, "Q"]
    apfs_volname: Annotated[bytes, 704, "256s"]
    apfs_er_state_oid: Annotated[int, 976, "Q"]
    apfs_integrity_meta_oid: Annotated[int, 1024, "Q"]
    apfs_fext_tree_oid: Annotated[int, 1032, "Q"]

    @property
    def label(self) -> str | None:
        return name_text(self.apfs_volname.partition(b"\0")[0]) or None

    @property
    def is_encrypted(self) -> bool:
        return not self.apfs_fs_flags & APFS_FS_UNENCRYPTED

    def require_readable(self) -> None:
        """Raises for what no key would change."""
        flags, features = self.apfs_fs_flags, self.apfs_incompatible_features
        if self.apfs_er_state_oid:
            raise Unsupported("FileVault was still encrypting or decrypting it")
        if self.is_encrypted and (flags & APFS_FS_PFK or not flags & APFS_FS_ONEKEY):
            raise Unsupported(
                "it is encrypted with per-file keys, which are bound to the hardware that made "
                "them (T2, Apple silicon or iOS)"
            )
        if self.is_encrypted and features & APFS_INCOMPAT_SEALED_VOLUME:
            raise Unsupported("it is both sealed and encrypted, which gffs cannot read")
        for feature, why in _REFUSED_FEATURES.items():
            if features & feature:
                raise Unsupported(why)
        if unknown := features & ~_KNOWN_FEATURES:
            raise Unsupported(f"it has unknown incompatible APFS features {unknown:#x}")


SUPERBLOCK = StructLayout(ApfsSuperblock, "<")


def _notes(superblock: ApfsSuperblock) -> Iterator[Caveat]:
    if count := superblock.apfs_num_snapshots:
        yield Caveat(f"it has {counted(count, 'snapshot')}, which gffs does not read", is_gap=False)
    if superblock.apfs_revert_to_xid:
        yield Caveat("macOS would revert it to a snapshot at the next mount", is_gap=False)


class Apfs(FileSystem):
    name = "apfs"
    root = Entry("", ROOT_DIR_INO_NUM, ROOT_DIR_INO_NUM)

    def __init__(
        self,
        objects: Objects,
        superblock: ApfsSuperblock,
        caveats: Sequence[Caveat],
        cipher: Cipher | None,
    ) -> None:
        self._objects, self._superblock, self._cipher = objects, superblock, cipher
        self.size, self.label = objects.device.size, superblock.label
        self.is_encrypted = cipher is not None
        self.caveats = [*caveats, *_notes(superblock)]
        self._has_hashed_names = bool(superblock.apfs_incompatible_features & _HASHED_NAMES)
        locate = ObjectMap(objects, superblock.apfs_omap_oid, cipher).locate
        seal, extent_tree = None, None
        if superblock.apfs_incompatible_features & APFS_INCOMPAT_SEALED_VOLUME:
            oid = superblock.apfs_integrity_meta_oid
            seal = VolumeSeal.read(locate(oid), oid)
            extent_tree = BTree(
                objects, superblock.apfs_fext_tree_oid, records.order_in_extent_tree
            )
        self._tree = BTree(objects, superblock.apfs_root_tree_oid, records.order_of, locate, seal)
        self._extent_tree = extent_tree or self._tree
        with suppress(Unreadable):  # so that the way to it counts as the volume's metadata
            self._inode(ROOT_DIR_INO_NUM)

    def _records(self, oid: int, kind: int) -> Iterator[Record]:
        tree = self._extent_tree if kind == records.APFS_TYPE_FILE_EXTENT else self._tree
        return tree.search(records.order(oid, kind), records.order(oid, kind + 1))

    def _inode(self, number: int) -> bytes:
        record = self._tree.floor(wanted := records.order(number, records.APFS_TYPE_INODE))
        if record is None or record.order != wanted:
            raise Malformed(f"its file-system tree lacks inode {number}")
        return record.value

    def node(self, key: int) -> Node:
        inode = records.INODE.parse(raw := self._inode(key))
        streams, problem = self._attributes(key)
        link = streams.pop(SYMLINK_EA_NAME, None)
        node = Node(
            inode.mode,
            (inode.access_time, inode.mod_time, inode.change_time, inode.create_time),
            streams=streams,
            owner=inode.owner,
            group=inode.group,
            stored_mode=inode.mode,
            streams_problem=problem,
        )
        if stat.S_ISDIR(inode.mode):
            return node._replace(folder=key)
        if stat.S_ISLNK(inode.mode):
            if link is None or link.decode is None:
                raise problem or Malformed(f"symbolic link {key} has no target")
            return node._replace(target=name_text(link.decode(0).partition(b"\0")[0]))
        dstream = records.extended_field(raw, records.INO_EXT_TYPE_DSTREAM)
        content = self._stream(inode.private_id, int.from_bytes(dstream[:8], "little"))
        node = node._replace(content=content, links=max(inode.nlink, 1))
        return decmpfs.apply(node, inode.bsd_flags, self._objects.device)

    def _attributes(self, number: int) -> tuple[dict[str, Stream], Unreadable | None]:
        streams = {}
        try:
            for _, key, value, _ in self._records(number, records.APFS_TYPE_XATTR):
                flags, length = records.XATTR.parse(value)
                name, data = records.name_in_key(key), value[records.XATTR.size :]
                if flags & XATTR_DATA_STREAM:
                    streams[name] = self._stream(*records.XATTR_DSTREAM.parse(data))
                elif flags & XATTR_DATA_EMBEDDED and length <= len(data):
                    streams[name] = decmpfs.embedded(data[:length])
                else:
                    raise Malformed(f"an extended attribute of inode {number} is invalid")
        except Unreadable as error:
            return streams, error
        return streams, None

    def _stream(self, oid: int, size: int) -> Stream:
        decryption = partial(self._decryption, self._cipher, oid, size) if self._cipher else None
        return Stream(size, partial(self._extents, oid, size), decryption=decryption)

    def _decryption(self, cipher: Cipher, oid: int, size: int) -> Decryption:
        """An extent keeps its tweak when it is moved: `crypto_id` is the block where it began."""
        runs, block_size = [], self._objects.block_size
        end = size + -size % cipher.sector
        for order, _, value, _ in self._records(oid, records.APFS_TYPE_FILE_EXTENT):
            offset = records.split_order(order)[2]
            length_and_flags, block = records.FILE_EXTENT.parse(value)
            if block and offset < size:
                if not (tweak := records.FILE_EXTENT_CRYPTO.parse(value).crypto_id):
                    raise Unsupported("one of its extents has no tweak, and may not be encrypted")
                length = min(length_and_flags % (1 << 56), end - offset)
                runs.append((tweak * block_size, block * block_size, length))
        return self._objects.device.decryption(cipher, runs)

    def _extents(self, oid: int, size: int) -> list[Extent]:
        """A hole has a record too, with block 0. So a gap between records is an error."""
        extents, end = [], 0
        for order, _, value, _ in self._records(oid, records.APFS_TYPE_FILE_EXTENT):
            offset = records.split_order(order)[2]
            length_and_flags, block = records.FILE_EXTENT.parse(value)
            flags, length = divmod(length_and_flags, 1 << 56)
            if offset < size and flags & ~FEXT_CRYPTO_ID_IS_TWEAK:
                raise Unsupported(f"one of its extents has the unknown flags {flags:#x}")
            if offset == end:
                end += length
            if block:
                extents.append((offset, block * self._objects.block_size, length))
        if end < size:
            raise Malformed(f"the extents of data stream {oid} hold {end:,} of {size:,} bytes")
        return extents

    def whereabouts(self, entry: Entry) -> Whereabouts:
        """A compressed file's attributes are among its contents, though they are no streams."""
        [inode] = self._records(entry.key, records.APFS_TYPE_INODE)
        contents, streams = [], [records.INODE.parse(inode.value).private_id]
        for _, _, value, at in self._records(entry.key, records.APFS_TYPE_XATTR):
            if records.XATTR.parse(value)[0] & XATTR_DATA_STREAM:
                streams.append(records.XATTR_DSTREAM.parse(value[records.XATTR.size :])[0])
            else:
                contents.append((at, at + len(value)))
        contents += [(at, at + n) for oid in streams for _, at, n in self._extents(oid, 0)]
        return Whereabouts(contents, [(inode.at, inode.at + len(inode.value))])

    def entries(self, folder: int) -> Iterator[Entry]:
        found = 0
        for _, key, value, _ in self._records(folder, records.APFS_TYPE_DIR_REC):
            number, found = records.DREC.parse(value).file_id, found + 1
            yield Entry(records.name_in_key(key, self._has_hashed_names), number, number)
        inode = records.INODE.parse(self._inode(folder))
        if inode.bsd_flags & decmpfs.SF_DATALESS:
            raise Unsupported(decmpfs.DATALESS)
        if found < inode.nlink:
            raise Malformed(f"folder {folder} lists {found:,} of its {inode.nlink:,} names")

    def unlisted(self, seen: Set[int], search_free_space: bool) -> Iterator[Unlisted]:
        """The private folder has the files that were deleted while they were open."""
        unlinked, found = set[int](), 0
        with suppress(Unreadable):
            unlinked.update(entry.inode for entry in self.entries(PRIV_DIR_INO_NUM))
        for order, _, value, _ in self._tree.search(0, records.order(records.OBJ_ID_MASK + 1, 0)):
            number, kind, _ = records.split_order(order)
            if kind != records.APFS_TYPE_INODE or _is_reserved(number):
                continue
            found += 1
            if number not in seen:
                name = records.extended_field(value, records.INO_EXT_TYPE_NAME)
                entry = Entry(name_text(name.partition(b"\0")[0]), number, number)
                yield Unlisted(entry, number in unlinked, records.INODE.parse(value).parent_id)
        counts = self._superblock
        wanted = counts.apfs_num_files + counts.apfs_num_directories
        wanted += counts.apfs_num_symlinks + counts.apfs_num_other_fsobjects
        if found < wanted - 1:  # on sound volumes, the count of files may be off by one
            raise Malformed(f"it counts {wanted:,} files and folders, but has {found:,}")


def _is_reserved(inode: int) -> bool:
    return inode & ~UNIFIED_ID_SPACE_MARK < MIN_USER_INO_NUM
