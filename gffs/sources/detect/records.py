"""What the container of an image records beside the media, whatever its format."""

from gffs.sources.aff4 import case as aff4
from gffs.sources.aff4.source import Aff4Source
from gffs.sources.case_details import CaseDetails
from gffs.sources.ewf.source import EwfSource
from gffs.sources.source import Source


def case_details(source: Source) -> CaseDetails:
    """Empty if the source has none, or only damaged ones."""
    if isinstance(source, EwfSource):
        return source.info.case_details
    if isinstance(source, Aff4Source):
        return aff4.case_details(aff4.sound_description(source.parts))
    return CaseDetails()


def stated_sector_size(source: Source) -> int | None:
    if isinstance(source, EwfSource):
        return source.info.geometry.sector if source.info.geometry else None
    if isinstance(source, Aff4Source):
        return aff4.block_size(aff4.sound_description(source.parts))
    return source.sector_size
