"""Finds the files that a virtual disk names, and follows no name out of the disk's folder."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress

from gffs.sources.local.raw import RawSource
from gffs.sources.locations import exists
from gffs.sources.source import Source
from gffs.sources.virtual.layer import Layer, Refused
from gffs.text import printable

_WINDOWS_PATH = re.compile(r"[A-Za-z]:/|.*\\")
_DATASTORE_PATH = re.compile(r"\[[^]]*\] ")


class DiskFolder:
    """The folder of the file that the user named, with its subfolders."""

    def __init__(self, path: str) -> None:
        self._root = os.path.join(os.path.dirname(os.path.realpath(path)), "")

    def open(self, layer: Layer, spellings: Sequence[str], role: str) -> Source | None:
        """The file that `layer` names. If there is none, the layer gets a flaw."""
        paths = []
        for name in spellings:
            path, is_substitute = self._resolve(layer.file, name.replace("\0", "?"))
            if path != layer.file.name or not is_substitute:
                paths.append(path)
                if not _is_absent(path):
                    if is_substitute:
                        layer.notices.append(
                            f"{layer.file.name} names its {role} {printable(name)}; "
                            f"{printable(os.path.basename(path))} beside it is read instead"
                        )
                    return RawSource(path, keep_open=False, uncached=layer.file.is_uncached)
        if paths:
            layer.add_missing(paths[0], role)
        else:
            layer.add_flaw(
                f"its {role} {printable(spellings[0])} is missing",
                "it has the same base name, so flatten the two where they were made",
            )
        return None

    def _resolve(self, owner: Source, name: str) -> tuple[str, bool]:
        """The path to read, and whether only the base name led to it."""
        folder = os.path.dirname(owner.name)
        path = os.path.realpath(os.path.join(folder, name))
        is_inside = path.startswith(self._root)
        if is_inside and exists(path):
            return self._checked(owner, name, path), False
        is_foreign = bool(_WINDOWS_PATH.match(name) or _DATASTORE_PATH.match(name))
        if ":" in name.partition("/")[0] and not is_foreign:
            raise _refusal(owner, name, "is a URL")
        if is_inside and not is_foreign:
            return path, False
        base_name = re.split(r"[/\\]|^\[[^]]*\] ", name)[-1]
        if _WINDOWS_PATH.match(name):
            base_name = _in_any_case(folder, base_name)
        beside = os.path.realpath(os.path.join(folder, base_name))
        # A file that is really there has a stand-in only if the name is an absolute path, which a
        # copy of the folder keeps.
        if exists(path) and not (os.path.isabs(name) and exists(beside) and beside != owner.name):
            raise _refusal(owner, name, "lies outside its folder")
        return self._checked(owner, name, beside), True

    def _checked(self, owner: Source, name: str, path: str) -> str:
        if not path.startswith(self._root):
            raise _refusal(owner, name, "lies outside its folder")
        if exists(path) and not os.path.isfile(path):
            raise _refusal(owner, name, "is not a regular file")
        return path


def _is_absent(path: str) -> bool:
    """A file in a folder that may not be searched is not known to be lost."""
    try:
        os.stat(path)
    except PermissionError:
        return False
    except OSError:
        return not exists(path)  # which raises for an outage
    return False


def _in_any_case(folder: str, name: str) -> str:
    """Windows ignores letter case, so the file may be spelled differently from its name."""
    with suppress(PermissionError):
        matches = [each for each in os.listdir(folder) if each.casefold() == name.casefold()]
        if len(matches) == 1:
            return matches[0]
    return name


def _refusal(owner: Source, name: str, reason: str) -> Refused:
    return Refused(
        owner,
        f"it names {printable(name)}, which {reason}, so that is refused",
        "flatten a copy of it with `qemu-img convert`, if you trust it",
    )
