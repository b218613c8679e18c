"""Opens an ext volume that may not have been unmounted, and replays or reports its journal."""

from gffs.volumes.device import Device
from gffs.volumes.errors import Unreadable, Unsupported, parsing
from gffs.volumes.filesystems.ext import superblock
from gffs.volumes.filesystems.ext.volume import Ext
from gffs.volumes.interface import Caveat, Format
from gffs.volumes.layers.journal import Journal
from gffs.volumes.options import VolumeOptions

_PENDING = Caveat(
    "its journal has changes that are not applied, so files may be missing, out of date or hold "
    "other data (use --replay-journal to apply them in memory)",
    concerns_files=True,
)
_REPLAYED = Caveat("the journal was replayed in memory", is_gap=False, concerns_files=True)
_UNCLEAN = Caveat("it was not unmounted cleanly", is_gap=False)
_HAS_ERRORS = Caveat("it is marked as having errors", is_gap=False)
_BY_BACKUP = Caveat("a backup stands in for its superblock", is_gap=False)


def open_ext(device: Device, options: VolumeOptions) -> Ext:
    system = Ext(device)
    try:
        with parsing():
            journal = _pending_journal(system, device)
            if journal and options.replay_journal:
                system = Ext(journal.replayed(), (journal, system))
    except Unreadable as error:
        text = (
            "its journal may have changes that --replay-journal cannot apply, so files may be "
            f"missing, out of date or hold other data: {error}"
        )
        caveats = [Caveat(text, concerns_files=True)]
    else:
        caveats = [_REPLAYED if system.overlay else _PENDING] if journal else []
    sb = system.superblock
    if sb.is_backup:
        caveats.append(_BY_BACKUP)
    else:
        if not (caveats or sb.is_clean):
            caveats.append(_UNCLEAN)
        if sb.s_state & superblock.ERROR_FS:
            caveats.append(_HAS_ERRORS)
    system.caveats = caveats
    return system


def _pending_journal(system: Ext, device: Device) -> Journal | None:
    """The kernel discards the journal of a volume that is not marked as needing recovery."""
    sb = system.superblock
    is_marked = sb.s_feature_incompat & superblock.INCOMPAT_RECOVER
    may_be_marked = is_marked or (sb.is_backup and sb.s_journal_inum)
    if not (sb.s_feature_compat & superblock.COMPAT_HAS_JOURNAL and may_be_marked):
        return None
    if not sb.s_journal_inum:
        raise Unsupported("the journal is on another device")
    content = system.journal()
    journal = Journal(device, list(content.extents()), content.size, 1024 << sb.s_log_block_size)
    return journal if journal.is_pending() else None


FORMAT = Format(
    "ext", superblock.HEADER, superblock.matches, open_ext, header_copies=superblock.backups
)
