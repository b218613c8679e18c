"""Writes the files of an image into a folder, with a manifest. Only proven ones get their name."""

import csv
import os
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial, reduce
from itertools import islice

from gffs.errors import InputError, warn
from gffs.files.catalog import Catalog
from gffs.files.extraction.copying import stored_units
from gffs.files.extraction.links import HardLinks
from gffs.files.extraction.manifest import COLUMNS, MANIFEST, EarlierManifest, Row
from gffs.files.extraction.walk import Found, Walk
from gffs.files.extraction.writer import Extracted, Writer
from gffs.files.model import Failure, File
from gffs.outputs.folder import OutputFolder
from gffs.parallel import Progress, ahead
from gffs.proof.claims import disclosure_statement
from gffs.view.base import ProvenView
from gffs.volumes.options import VolumeOptions

__all__ = ["MANIFEST", "balance_books", "extract", "open_folder"]

_FOUND_AHEAD = 1024


def open_folder(target: str, inputs: Sequence[str], force: bool) -> OutputFolder:
    return OutputFolder(target, inputs, force, MANIFEST, EarlierManifest)


def _room_needed(catalog: Catalog, paths: Sequence[str]) -> int:
    """A file with several names counts once."""
    total, counted = 0, HardLinks[bool](catalog)
    for file in (found.file for found in Walk(catalog, paths) if isinstance(found.file, File)):
        if counted.get(file):
            continue
        counted.put(file, True)
        with suppress(Failure):
            if not file.unit:
                total += sum(n for _, _, n in catalog.placement(file).extents)
            elif catalog.has_sparse_units(file):
                total += stored_units(file, catalog.placement(file)).total * file.unit
            else:
                total += file.size
    return total


def balance_books(view: ProvenView, catalog: Catalog, paths: Sequence[str]) -> bool:
    """It walks whole volumes. False if that was spared: each path is one file that exists."""
    walk = Walk(catalog, paths)
    is_needed = not paths or any(walk.wants_a_folder for _ in walk) or bool(walk.unmatched)

    def meets_damage() -> bool:
        volumes = filter(walk.is_asked_for, list(catalog.volumes.values()))
        asked = [each for each in volumes if is_needed or not each.root]
        problems = filter(None, [catalog.problem, *(each.problem for each in asked)])
        return catalog.balance(asked) or any(each.is_damage for each in problems)

    if meets_damage() and view.scan_once():
        catalog.refresh()
        meets_damage()
    return is_needed


def _extended(trail: int, found: Found) -> int:
    """A fingerprint of a walk so far."""
    return hash((trail, found.path, found.kind))


def _found(
    view: ProvenView, catalog: Catalog, paths: Sequence[str], image: str
) -> Generator[Found, None, None]:
    """No structure is called damaged before a scan: after one, the walk resumes where it stood."""
    walk, done, trail, is_cut_short = Walk(catalog, paths), 0, 0, False
    with closing(ahead(walk, _FOUND_AHEAD)) as items:
        for found in items:
            if is_cut_short := found.is_damaged and not view.has_scanned:
                break
            yield found
            done, trail = done + 1, _extended(trail, found)
    if is_cut_short:
        view.scan_once()
        catalog.refresh()
        rest = iter(walk := Walk(catalog, paths))
        if reduce(_extended, islice(rest, done), 0) != trail:  # or files would go unlisted
            raise InputError(f"{image}: it read differently the second time; extract it again")
        yield from ahead(rest, _FOUND_AHEAD)
    if walk.unmatched and walk.has_gaps:
        warn(f"{min(walk.unmatched)} was not found, but may lie in what could not be read")
    elif walk.unmatched:
        raise InputError(
            f"{image}: it has no {min(walk.unmatched)}; give a path as /docs or as 2/docs"
        )


def extract(
    view: ProvenView,
    out: OutputFolder,
    paths: Sequence[str],
    options: VolumeOptions,
    progress: Progress,
) -> Extracted:
    """The caller commits `out`."""
    name = view.evidence.source.name
    with ExitStack() as stack:
        catalog = stack.enter_context(closing(Catalog(view, options)))
        volumes = catalog.volumes.values()
        if catalog.problem and not catalog.problem.is_damage and not volumes:
            raise InputError(
                f"{name}: its volumes cannot be listed ({catalog.problem.text}); use `gffs mount`"
            )
        if not (catalog.problem or any(each.has_files for each in volumes)):
            why = "; ".join(f"volume {v.name}: {v.problem.text}" for v in volumes if v.problem)
            remedy = (
                ""
                if any(v.problem and v.problem.is_locked for v in volumes)
                else "use `gffs mount --files`"
            )
            raise InputError(f"{name}: it has no files to extract ({why})", remedy)
        writer = stack.enter_context(closing(Writer(view, catalog, out, progress)))
        writer.result.is_balanced = balance_books(view, catalog, paths)
        out.reserve(view.size, lambda: _room_needed(catalog, paths))
        stack.enter_context(out.reporting())
        in_draft = partial(os.open, mode=0o666, dir_fd=out.cursor.enter(""))
        manifest = stack.enter_context(
            open(MANIFEST, "x", encoding="utf-8", newline="", opener=in_draft)
        )
        rows = csv.writer(manifest, lineterminator="\n")
        rows.writerow(COLUMNS)
        if view.withheld:  # a manifest travels without its report
            sectors = view.layout.sectors
            statement = disclosure_statement(sectors - view.withheld.total, sectors)
            rows.writerow(Row("", status="withheld", type="disk", note=statement))
        found = stack.enter_context(closing(_found(view, catalog, paths, name)))
        rows.writerows(filter(None, map(writer.write, found)))
        writer.finish()
    writer.result.volumes = list(catalog.volumes.values())
    return writer.result
