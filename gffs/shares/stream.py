"""The stream that was dispersed, as one choice of shares gives it."""

from gffs.errors import InputError
from gffs.shares.share import Contents
from gffs.shares.shareset import ShareSet
from gffs.sources.source import Missing, Slice, Source


class Reading(Source):
    def __init__(self, shares: ShareSet, number: int) -> None:
        self._shares = shares
        self.number = number
        self.name = "the shares"
        self.size = shares.header.stream_bytes
        self.files = shares.files

    def read_into(self, offset: int, out: memoryview) -> None:
        if offset + len(out) > self.size:
            raise Missing(self.name, range(self.size, offset + len(out)))
        while out:
            codeword, skip = divmod(offset, self._shares.header.payload)
            part = self._shares.codeword(codeword, self.number)[skip : skip + len(out)]
            out[: len(part)] = part.data
            offset, out = offset + len(part), out[len(part) :]

    def contents(self) -> Contents:
        contents = Contents.unpack(self.read(0, Contents.FORMAT.size))
        if contents.image_at + self._shares.header.image_bytes != self.size:
            raise self.altered("a stream of the wrong length")
        return contents

    def image(self) -> Source:
        size = self._shares.header.image_bytes
        return Slice(self, self.size - size, size, "the image in the shares")

    def altered(self, what: str) -> InputError:
        return InputError(
            f"{', '.join(self._shares.names)}: these shares decode to {what}, "
            "so at least one has been altered; add other shares"
        )


def readings(shares: ShareSet) -> list[Reading]:
    """The first serves unless a share was altered along with its checks."""
    return [Reading(shares, number) for number in range(shares.readings)]
