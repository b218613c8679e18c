"""Asks the worker what the damage of a report touches. Whatever befalls it, there is a listing."""

from contextlib import closing
from typing import Any

from gffs.errors import InputError
from gffs.files.affected.listing_builder import ListingBuilder
from gffs.files.affected.protocol import Damage, Message
from gffs.files.listing import Listing
from gffs.files.worker.client import Worker
from gffs.files.worker.feeds import ReportedFeed
from gffs.files.worker.protocol import Word
from gffs.proof.report import Report
from gffs.volumes.extents import Fill
from gffs.volumes.options import VolumeOptions

HANG_SECONDS = 120.0


def list_affected(report: Report, fill: Fill, options: VolumeOptions) -> Listing:
    """Lists what lies in the report's quarantined, healed and unacquired sectors."""
    quarantined, healed, unacquired, withheld = (
        runs.intervals.scaled(report.sector_size).cut(0, report.size)
        for runs in (report.quarantined, report.healed, report.unacquired, report.withheld)
    )
    damage = Damage(quarantined, healed, unacquired, bool(withheld))
    builder, feed = ListingBuilder(report), ReportedFeed(fill, damage.lost | withheld)

    def tell_new_damage() -> None:
        if feed.newly_unproven:
            sector = min(feed.newly_unproven)[0] // report.sector_size
            feed.newly_unproven.clear()
            builder.add_reason(
                f"sector {sector:,} is not quarantined in the report, but could not be proven "
                "when the parser read it"
            )

    def take(row: Any) -> None:
        if row[0] == Message.VOLUME:
            tell_new_damage()
        builder.take(Message(row[0]), row[1:])

    first_volume = 0 if damage.touched else None
    with closing(
        Worker(report.size, feed, options, lambda: damage.lost_word, HANG_SECONDS)
    ) as worker:
        while first_volume is not None:  # after a failure, a new worker takes the next volume
            try:
                _, problem = worker.ask([Word.AFFECTED, first_volume], take, damage.encode())
                failure = problem and problem.text
            except InputError as error:
                failure = str(error)
            tell_new_damage()
            first_volume = builder.abandon(failure) if failure else None
    return builder.listing()
