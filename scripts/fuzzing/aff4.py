"""AFF4 volumes. The members are mutated and then zipped, or the zip file is mutated as it is."""

import io
import zipfile
from collections.abc import Iterator
from pathlib import Path

from scripts.aff4_writer import CODECS, write_aff4, write_zip_segment
from scripts.fuzzing.containers import MEDIA, SEAL, FuzzedContainer
from scripts.fuzzing.inputs import Input


class Fuzzed(FuzzedContainer):
    def __init__(self, folder: Path) -> None:
        packed = enumerate(list(CODECS)[:4])
        self._made = [
            write_aff4([folder / f"{number}.aff4"], MEDIA, codec, 2, hashes=["md5"])
            for number, codec in packed
        ]
        segments = [
            write_zip_segment(folder / f"segment-{method}.aff4", MEDIA, method)
            for method in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        ]
        with zipfile.ZipFile(self._made[0]) as volume:
            self._members = volume.namelist()
        super().__init__(folder, ["disk.aff4"], [[file] for file in (*self._made, *segments)])

    def seeds(self) -> Iterator[Input]:
        yield from super().seeds()
        for file in self._made:
            with zipfile.ZipFile(file) as volume:
                yield Input(1, SEAL, tuple(map(volume.read, self._members)))

    def check(self, given: Input) -> None:
        if given.specimen:
            with zipfile.ZipFile(zipped := io.BytesIO(), "w") as volume:
                for name, content in zip(self._members, given.files, strict=False):
                    volume.writestr(name, content)
            given = Input(0, given.flags, (zipped.getvalue(),))
        super().check(given)
