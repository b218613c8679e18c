"""Tells by name, size and signature whether a file with no matrix looks like evidence."""

import posixpath
import re

from gffs.sources.containers import is_disk_container
from gffs.sources.detect.images import head_of
from gffs.sources.disk_start import HEAD_BYTES, stated_size
from gffs.sources.source import Source

_DISK_IMAGES = {
    *("aff", "aff4", "afm", "avhd", "avhdx", "bin", "cdr", "dd", "dmg", "dmgpart", "esd", "ffu"),
    *("gho", "hdd", "hds", "ima", "image", "img", "iso", "mrimg", "mrimgx", "nrg", "ova", "qcow"),
    *("qcow2", "qed", "raw", "sparseimage", "swm", "tib", "tibx", "vdi", "vhd", "vhdx", "vmdk"),
    "wim",
}
_MEMORY_DUMPS = {
    *("avml", "core", "crash", "dmp", "dump", "hpak", "kdump", "lime", "mddramimage", "mem"),
    *("memdump", "ram", "vmem", "vmrs", "vmsn", "vmss", "zdmp"),
}
_PHONE_EXTRACTIONS = {"ab", "clbx", "dar", "ocb", "ofb", "ofbx", "ufd", "ufdr", "ufdx", "xry"}
_LOGICAL_IMAGES = {"ctr", "mbox", "mfs", "ost", "pcap", "pcapng", "pst"}
_SUFFIXES = _DISK_IMAGES | _MEMORY_DUMPS | _PHONE_EXTRACTIONS | _LOGICAL_IMAGES
_SEGMENT = re.compile(r"[0-9]{2,}|[els]x?[0-9]{2}|ad[0-9]+|a{2,}")
_NAMES = {"hiberfil.sys", "pagefile.sys", "swapfile.sys", "vmcore", "manifest.db", "manifest.mbdb"}

_COMPRESSED = {"bz2", "gz", "lz4", "xz", "zst"}
# Full file system extractions of phones, and triage collections, come as ordinary archives.
_ARCHIVES = {"7z", "rar", "tar", "tgz", "zip", *_COMPRESSED}
_SMALLEST_UNNAMED = 1 << 20

_SIGNATURES = (
    b"EMiL",  # LiME
    b"AVML",
    b"PAGEDUMP",  # Windows crash dumps
    b"PAGEDU64",
    b"MDMP\x93\xa7",
    b"KDUMP   ",
    b"HPAK",
    b"ANDROID BACKUP\n",
    b"\x3a\xff\x26\xed",  # an Android sparse image
    b"XRY\0",
    b"MSWIM\0\0\0",
)
_ELF_CORE = re.compile(rb"\x7fELF.{12}(\x04\0|\0\x04)", re.DOTALL)


def suffix_of(path: str) -> str:
    """In lower case. A name with no dot is its own suffix."""
    return posixpath.basename(path).rpartition(".")[2].lower()


def _has_evidence_name(path: str) -> bool:
    name, suffix = posixpath.basename(path).lower(), suffix_of(path)
    if "." in name and suffix in _ARCHIVES:
        return _has_evidence_name(name.rpartition(".")[0])
    if "." not in name:
        return name in _NAMES or name in _DISK_IMAGES
    return name in _NAMES or suffix in _SUFFIXES or _SEGMENT.fullmatch(suffix) is not None


def looks_like_evidence(path: str, file: Source) -> bool:
    if _has_evidence_name(path):
        return True
    if file.size >= _SMALLEST_UNNAMED and (not file.size % 512 or suffix_of(path) in _ARCHIVES):
        return True
    head = head_of(file, HEAD_BYTES)
    is_dump = head.startswith(_SIGNATURES) or _ELF_CORE.match(head) is not None
    is_disk = file.size >= _SMALLEST_UNNAMED and stated_size(head) is not None
    return is_dump or is_disk or is_disk_container(head[:512])
