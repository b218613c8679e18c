"""The content and the extended attributes of an inode as streams, checked against the volume."""

from collections.abc import Iterable, Iterator
from functools import partial

from gffs.intervals import Intervals
from gffs.volumes.checksums import crc32c
from gffs.volumes.device import Device
from gffs.volumes.errors import Malformed, Unreadable, chain_deferring_errors
from gffs.volumes.extents import Extent
from gffs.volumes.filesystems.ext.attributes import (
    Attribute,
    attributes_in_block,
    attributes_in_inode,
    has_attributes_in_inode,
)
from gffs.volumes.filesystems.ext.block_map import BlockMap
from gffs.volumes.filesystems.ext.groups import BlockGroups
from gffs.volumes.filesystems.ext.inode import EA_INODE_FL, INLINE_DATA_FL, InodeTables, Record
from gffs.volumes.filesystems.ext.superblock import Superblock
from gffs.volumes.interface import Stream

_LARGEST_ATTRIBUTE = 1 << 24


class Contents:
    def __init__(
        self, device: Device, sb: Superblock, groups: BlockGroups, inodes: InodeTables
    ) -> None:
        self._device, self._sb, self._groups, self._inodes = device, sb, groups, inodes
        self._checks_hashes = not sb.has_checksums
        """A checksum covers more than the hash of an attribute does."""
        self._counts_only_own_blocks = not (sb.has_ea_inodes or sb.has_clusters)

    def of(self, record: Record) -> Stream:
        is_inline = bool(record.inode.i_flags & INLINE_DATA_FL)
        return Stream(record.size, partial(self._extents, record), is_embedded=is_inline)

    def _extents(self, record: Record) -> list[Extent]:
        record.require_plain_content()
        number, groups = record.number, self._groups
        found = BlockMap(self._device, groups.block, record)
        if found.problem:
            raise found.problem
        if record.inode.i_flags & INLINE_DATA_FL:
            return found.written
        places = [(at, at + length) for _, at, length in found.written] + list(found.own_blocks)
        for start, stop in places:
            if stop > groups.size:
                raise Malformed(f"inode {number} has blocks past the end of the file system")
            if groups.metadata.touches(start, stop):
                raise Malformed(f"inode {number} has blocks in the file system's own metadata")
        if self._is_deleted(record) and (space := Intervals.of(places)) - groups.free(space):
            raise Malformed("it is deleted, and its space is not known to be still free")
        if self._counts_only_own_blocks and found.has_lost_blocks():
            raise Malformed(f"the map of inode {number} has fewer blocks than the inode counts")
        return found.written

    def _is_deleted(self, record: Record) -> bool:
        """An inode without links is still allocated while the file is open."""
        if record.inode.i_links_count:
            return False
        group, index = divmod(record.number - 1, self._sb.s_inodes_per_group)
        byte = self._device.peek(self._groups.group(group).inode_bitmap + index // 8, 1)[0]
        return not byte >> index % 8 & 1

    def attributes(self, record: Record) -> tuple[dict[str, Stream], Unreadable | None]:
        """All that can be had, by their full names, and why others may be missing."""
        streams: dict[str, Stream] = {}
        if record.inode.attribute_block or has_attributes_in_inode(record):
            found = chain_deferring_errors([attributes_in_inode(record), self._in_block(record)])
            try:
                streams.update(chain_deferring_errors(self._named(record, each) for each in found))
            except Unreadable as error:
                return streams, error
        return streams, None

    def _in_block(self, record: Record) -> Iterator[Attribute]:
        """The block of a deleted file may have gone to another since."""
        if (number := record.inode.attribute_block) and not self._is_deleted(record):
            data = self._device.read(number * self._groups.block, self._groups.block)
            seed = self._sb.s_checksum_seed if self._sb.has_checksums else None
            yield from attributes_in_block(data, number, seed)

    def _named(self, owner: Record, attribute: Attribute) -> Iterable[tuple[str, Stream]]:
        if attribute.is_internal:
            return
        extents = partial(attribute.extents, self._checks_hashes)
        if attribute.inode:
            extents = partial(self._in_inode, owner, attribute)
        is_embedded = not attribute.inode and 0 <= attribute.at - owner.at <= len(owner.raw)
        yield attribute.name, Stream(attribute.size, extents, is_embedded=is_embedded)

    def _in_inode(self, owner: Record, attribute: Attribute) -> list[Extent]:
        """That inode has the value's checksum in `i_atime`. Lustre's name their owner instead."""
        number, _, _, inode, size, _ = record = self._inodes.read(attribute.inode)
        if not inode.i_flags & EA_INODE_FL or not attribute.size == size <= _LARGEST_ATTRIBUTE:
            raise Malformed(f"inode {number} does not hold the value of this attribute")
        extents = self._extents(record)
        if (inode.i_mtime, inode.i_generation) != (owner.number, owner.inode.i_generation):
            value, lost = Device(self._device, extents, size).salvage(0, size)
            if not lost and crc32c(value, self._sb.s_checksum_seed) != inode.i_atime % 2**32:
                raise Malformed(f"the attribute in inode {number} fails its checksum")
        return extents
