"""What an allocation group records of its free space and of its inodes in use."""

import struct
from collections.abc import Iterator

from gffs.intervals import Interval
from gffs.volumes.errors import Malformed, chain_deferring_errors
from gffs.volumes.filesystems.xfs import ondisk
from gffs.volumes.filesystems.xfs.blocks import Blocks, fault
from gffs.volumes.filesystems.xfs.ondisk import BlockKind
from gffs.volumes.filesystems.xfs.superblock import Incompat, has_feature

_ALLOC_RECORD, _ALLOC_KEY_SIZE = struct.Struct(">II"), 8
"""ar_startblock and ar_blockcount."""
_INOBT_RECORD, _INOBT_KEY_SIZE = struct.Struct(">IH2xQ"), 4
"""ir_startino, ir_holemask and ir_free."""
_INODES_PER_CHUNK, _INODES_PER_HOLE_BIT = 64, 4


class Group:
    def __init__(self, blocks: Blocks, ag: int) -> None:
        self._blocks, self._ag = blocks, ag

    def free_space(self) -> Iterator[Interval]:
        blocks, agf = self._blocks, ondisk.AGF.parse(self._header(ondisk.AGF_SECTOR, 1))
        records = self._records(ondisk.BNOBT, _ALLOC_RECORD, _ALLOC_KEY_SIZE, agf.agf_bno_root)
        for startblock, blockcount in records:
            at = blocks.place_in_group(self._ag, startblock, blockcount)
            yield at, at + blockcount * blocks.size

    def inodes_in_use(self) -> Iterator[int]:
        """Yields all that it can, and then raises if the group's own count differs."""
        sb, agi = self._blocks.sb, ondisk.AGI.parse(self._header(ondisk.AGI_SECTOR, 2))
        first, found = self._ag << sb.sb_agblklog + sb.sb_inopblog, 0
        is_sparse = has_feature(sb, Incompat.SPINODES)
        records = self._records(ondisk.INOBT, _INOBT_RECORD, _INOBT_KEY_SIZE, agi.agi_root)
        for startino, holemask, free in records:
            if not 0 < startino >> sb.sb_inopblog < sb.sb_agblocks:
                continue  # a blank or broken record, which the count shows
            holes = holemask if is_sparse else 0
            for index in range(_INODES_PER_CHUNK):
                if not (free >> index | holes >> index // _INODES_PER_HOLE_BIT) & 1:
                    found += 1
                    yield first + startino + index
        if found != (count := agi.agi_count - agi.agi_freecount):
            raise Malformed(
                f"allocation group {self._ag} counts {count:,} inodes in use, "
                f"and its inode B+tree has {found:,}"
            )

    def _header(self, kind: BlockKind, sector: int) -> bytes:
        blocks, size = self._blocks, self._blocks.sb.sb_sectsize
        at = self._ag * blocks.ag_size + sector * size
        return blocks.salvage(kind, self._ag, at, size, ondisk.BASIC_BLOCK)[0]

    def _records(
        self, kind: BlockKind, record: struct.Struct, key_size: int, root: int
    ) -> Iterator[tuple[int, ...]]:
        blocks, seen = self._blocks, set[int]()

        def below(agblock: int, deepest: int) -> Iterator[tuple[int, ...]]:
            at = blocks.place_in_group(self._ag, agblock)
            raw = blocks.read(kind, self._ag, at, blocks.size)
            _, level, count = ondisk.BTREE_BLOCK.parse(raw)
            body = raw[56 if blocks.is_v5 else 16 :]
            capacity = len(body) // (key_size + 4 if level else record.size)
            if level > deepest or count > capacity or agblock in seen:
                raise fault(kind, self._ag, at, "has an impossible count or level")
            seen.add(agblock)
            if level:
                children = struct.unpack_from(f">{count}I", body, capacity * key_size)
                yield from chain_deferring_errors(below(child, level - 1) for child in children)
            else:
                yield from record.iter_unpack(body[: count * record.size])

        return below(root, ondisk.MAX_BTREE_LEVELS)
