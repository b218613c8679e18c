"""Lays a backing chain out for qemu, in a temporary folder of links and descriptors.

Every format and every file is spelled out, so that qemu probes and follows nothing by itself, and
never meets a name from the evidence.
"""

import itertools
import json
import os
from collections.abc import Sequence
from typing import Any

from gffs.sources.source import Source
from gffs.sources.virtual.layer import Extent, Layer

PADDING = "padding"
"""An empty qcow2 that the folder must hold if any layer needs padding."""

# gffs compares the real CIDs itself. qemu would fail every read for a difference.
_DESCRIPTOR_HEAD = [
    "# Disk DescriptorFile",
    "version=1",
    "CID=00000001",
    "parentCID=00000001",
    'createType="twoGbMaxExtentSparse"',
]


class Staging:
    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._numbers = itertools.count()

    def image(self, layers: Sequence[Layer]) -> str:
        """The name by which qemu opens the chain."""
        return "json:" + json.dumps(self._node(layers), ensure_ascii=False)

    def _node(self, layers: Sequence[Layer]) -> dict[str, Any]:
        layer, below = layers[0], layers[1:]
        name = self._descriptor(layer.extents) if layer.extents else self._link(layer.file)
        node: dict[str, Any] = {"driver": layer.driver, "file": self._file(name), **layer.options}
        if layer.needs_padding:
            backing = {"driver": "raw", "file": node["file"]}
            node["file"] = {"driver": "qcow2", "file": self._file(PADDING), "backing": backing}
        if layer.has_data_file:
            node["data-file"] = self._file(self._link(next(iter(layer.files), None)))
        if layer.driver in ("qcow", "qcow2", "vmdk"):
            node["backing"] = self._node(below) if below else None
        return node

    def _file(self, name: str) -> dict[str, Any]:
        return {"driver": "file", "filename": os.path.join(self._folder, name), "locking": "off"}

    def _link(self, file: Source | None) -> str:
        """For no file it makes an empty one, since qemu reads zeros past the end of a file."""
        if file is None:
            return self._write("")
        name = f"file-{next(self._numbers)}"
        os.symlink(file.name, os.path.join(self._folder, name))
        return name

    def _write(self, text: str, least_size: int = 0) -> str:
        name = f"file-{next(self._numbers)}"
        with open(os.path.join(self._folder, name), "xb") as file:
            file.truncate(max(file.write(text.encode()), least_size))
        return name

    def _descriptor(self, extents: Sequence[Extent]) -> str:
        lines = list(_DESCRIPTOR_HEAD)
        for extent in extents:
            line = f'RW {extent.sectors} {extent.type} "{self._link(extent.file)}"'
            lines.append(f"{line} {extent.first_sector}" if extent.type == "FLAT" else line)
        # qemu looks for an extent's footer by the size of the descriptor's file.
        sizes = [extent.file.size for extent in extents if extent.file and extent.has_footer]
        return self._write("\n".join(lines) + "\n", max(sizes, default=0))
