"""Finds the files that paths and volumes stand for, and refuses those that cannot be disclosed."""

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field

from gffs.errors import InputError
from gffs.files.catalog import Catalog
from gffs.files.extraction.walk import Found, Walk
from gffs.files.model import File, Problem, Volume


@dataclass
class Search:
    """What a walk has come to."""

    wanted: list[Found] = field(default_factory=list)
    """At and below the paths, with what could not be read there."""
    named: list[Found] = field(default_factory=list)
    """Those of them that a path names."""
    on_the_way: list[Found] = field(default_factory=list)
    """The folders that lead to them."""
    obstacles: list[Found] = field(default_factory=list)
    """What could not be read, and may hide more."""
    unmatched: set[str] = field(default_factory=set)

    @property
    def meets_damage(self) -> bool:
        return any(found.is_damaged for found in (*self.wanted, *self.obstacles))

    @property
    def volumes(self) -> list[str]:
        return list(dict.fromkeys(map(volume_of, self.wanted)))


def volume_of(found: Found) -> str:
    return found.path.partition("/")[0]


def folders_above(path: str) -> Iterator[str]:
    while path := path.rpartition("/")[0]:
        yield path


def search(catalog: Catalog, paths: Sequence[str], among: Container[str] | None = None) -> Search:
    """With `among` and no paths, it gives all files of these volumes."""
    walk, result, passed = Walk(catalog, paths, among), Search(), []
    for found in walk if paths or among else ():
        if found.kind in ("disk", "volume") or not walk.wants(found):
            if isinstance(found.file, File):
                passed.append(found)
            elif not found.file.holds_no_files:
                result.obstacles.append(found)
            continue
        result.wanted.append(found)
        if found.kind != "stream" and walk.names(found):
            result.named.append(found)
    above = {folder for found in result.named for folder in folders_above(found.path)}
    result.on_the_way = [found for found in passed if found.path in above]
    # A path that names a volume without a file system matches, and yet leads to nothing.
    names_a_volume = (path for path in paths if path.strip("/") in catalog.volumes)
    empty = (p for p in names_a_volume if p[0] != "/" and p.strip("/") not in result.volumes)
    result.unmatched = {*walk.unmatched, *empty}
    return result


def obstacle_text(found: Found) -> str:
    assert isinstance(found.file, Problem)
    place = {"disk": "the disk", "volume": f"volume {found.path}"}.get(found.kind, found.path)
    return f"{place} cannot be searched in full ({found.file.text})"


def is_locked(volume: Volume) -> bool:
    return bool(volume.problem and volume.problem.is_locked)


def lies_in(name: str, outer: str) -> bool:
    """Whether a volume is that other one, or one within it."""
    return f"{name}-".startswith(f"{outer}-")


def needs_key(catalog: Catalog, what: str, volume: Volume) -> InputError:
    """`what` is a clause that ends where the volume is named."""
    outer = [
        each.name
        for each in catalog.volumes.values()
        if lies_in(volume.name, each.name) and each.size and not each.is_encrypted
    ]
    whole = f"--volume {outer[-1]}" if outer else "--all"
    return InputError(
        f"{what} the encrypted volume {volume.name}, and the recipient would need its key, which "
        f"opens all of it; disclose the ciphertext with {whole} and hand over the key apart, "
        "or use `gffs extract`"
    )


def require_found(catalog: Catalog, result: Search, image: str) -> None:
    """Raises if a path is not there, or lies in an encrypted volume."""
    for found in result.named:
        if (volume := catalog.volumes[volume_of(found)]).is_encrypted:
            raise needs_key(catalog, f"{found.path} lies in", volume)
    if not result.unmatched:
        return
    path = min(result.unmatched)
    first = path.partition("/")[0]
    named = [each for each in catalog.volumes.values() if lies_in(first, each.name)]
    hiding = [f for f in result.obstacles if not named or lies_in(volume_of(f), named[-1].name)]
    for volume in (catalog.volumes[f.path] for f in hiding if f.kind == "volume"):
        if is_locked(volume):
            raise needs_key(catalog, f"{image}: {path} was not found, but may lie in", volume)
    if path.strip("/") in catalog.volumes and first:
        raise InputError(
            f"{image}: volume {first} has no files that gffs can read; a volume is chosen with "
            "--volume, and withheld by leaving it out"
        )
    if hiding:
        raise InputError(
            f"{image}: {path} was not found, but {obstacle_text(hiding[0])}; check the path, or "
            "choose whole volumes with --volume"
        )
    raise InputError(f"{image}: it has no {path}; give a path as /docs or as 2/docs")
