"""The flags that several commands share. A group of flags reaches its command as one value."""

import os
import resource
from collections.abc import Callable
from functools import wraps
from typing import Any

import click

from gffs.parallel import thread_count
from gffs.sources.locations import MATRIX_SUFFIX, shown
from gffs.sources.urls import is_url
from gffs.volumes.options import VolumeOptions

Command = Callable[..., bool | None]
"""It returns whether it found damage."""
Decorator = Callable[[Command], Command]


def grouped(name: str, make: Callable[..., object], /, **flags: Decorator) -> Decorator:
    """Adds `flags` to a command, which gets `make` of their values as its argument `name`."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def wrapper(**values: Any) -> bool | None:
            value = make(*[values.pop(flag) for flag in flags])
            return command(**values, **{name: value})

        result: Command = wrapper
        for flag in reversed(flags.values()):
            result = flag(result)
        return result

    return decorate


def _trust(expect_seal: str | None, keys: tuple[str, ...], tsa_ca: str | None) -> object:
    from gffs.custody.trust import Trust

    return Trust.of(expect_seal, keys, tsa_ca)


def _healers(
    parity: str | None, replicas: tuple[str, ...], shares: tuple[str, ...], search: bool = True
) -> object:
    from gffs.heal.choice import HealerChoice

    return HealerChoice(parity, replicas, shares, search)


def formats(*names: str) -> Decorator:
    choice = click.Choice(names, case_sensitive=False)
    return click.option("--format", "format_", type=choice, default="text", help="Default: text.")


trusted_keys: Decorator = click.option(
    "--trust",
    "keys",
    metavar="KEY.pub",
    multiple=True,
    help="Exit 3 unless this key signed the matrix. Repeat it to accept any of several.",
)
trusted_authorities: Decorator = click.option(
    "--tsa-ca", metavar="FILE", help="Exit 3 unless an authority under this root stamped the seal."
)
trust = grouped(
    "trust",
    _trust,
    expect_seal=click.option(
        "--expect-seal", metavar="HEX", help="Exit 3 unless the matrix has this seal."
    ),
    keys=trusted_keys,
    tsa_ca=trusted_authorities,
)
_NAMED_HEALERS: dict[str, Decorator] = {
    "parity": click.option("--parity", metavar="FILE", help="Heal from a `gffs protect` file."),
    "replicas": click.option(
        "--replica", "replicas", metavar="IMAGE", multiple=True, help="Heal from a copy. Repeats."
    ),
    "shares": click.option(
        "--share", "shares", metavar="FILE", multiple=True, help="Heal from shares. Repeats."
    ),
}


def heal(always: bool = False) -> Decorator:
    """With `always`, the command heals from the matrix alone without being asked."""
    flag = click.option("--heal", "search", is_flag=True, help="Heal from the matrix alone.")
    return grouped("healing", _healers, **_NAMED_HEALERS, **({} if always else {"search": flag}))


def _volume_options(
    unlock: tuple[str, ...],
    shadow_copies: bool,
    replay_journal: bool,
    fat_zone: str | None,
    code_page: int | None,
) -> object:
    from gffs.cli.passphrases import unlocking_keys
    from gffs.files.settings import volume_options

    if unlock:  # a crash must not write keys or plain text to the disk
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    paths = [each for each in unlock if each != "-"]
    typed = unlocking_keys(len(unlock) - len(paths))
    return volume_options(shadow_copies, replay_journal, fat_zone, code_page, paths, typed)


volumes = grouped(
    "volume_options",
    _volume_options,
    unlock=click.option(
        "--unlock",
        metavar="FILE",
        multiple=True,
        help="Unlock encrypted volumes with the password or key in FILE; - asks for it. Repeats.",
    ),
    shadow_copies=click.option(
        "--shadow-copies", is_flag=True, help="Add each Volume Shadow Copy as a volume."
    ),
    replay_journal=click.option(
        "--replay-journal", is_flag=True, help="Replay the journals of ext3 and ext4, in memory."
    ),
    fat_zone=click.option(
        "--fat-zone", metavar="ZONE", help="The zone of FAT's times, such as Asia/Tokyo or +09:00."
    ),
    code_page=click.option(
        "--code-page", type=int, metavar="N", help="The code page of FAT's short names."
    ),
)


def require_files(files: bool, volume_options: VolumeOptions) -> None:
    if not files and volume_options != VolumeOptions():
        raise click.UsageError(
            "--unlock, --shadow-copies, --replay-journal, --fat-zone and --code-page need --files."
        )


inside: Decorator = click.option(
    "--inside", is_flag=True, help="IMAGE is an AFF4 image or a virtual disk: read the disk in it."
)
result_format = formats("text", "json")
force: Decorator = click.option("--force", is_flag=True, help="Replace an output that exists.")
jobs: Decorator = click.option(
    "-j",
    "--jobs",
    type=click.IntRange(1, 1024),
    metavar="N",
    callback=lambda _context, _option, value: thread_count(value),
    help="Threads to use. Default: one for each core.",
)
quiet: Decorator = click.option("-q", "--quiet", is_flag=True, help="Show no progress bar.")
cluster: Decorator = click.option(
    "--cluster", metavar="ADDRESS", help="Spread the work over this Dask scheduler's workers."
)


def digests(default: list[str], help_: str) -> Decorator:
    def names(_context: object, _option: object, lists: tuple[str, ...]) -> list[str]:
        from gffs.matrix.image_digests import digest_names

        return digest_names(",".join(lists)) if lists else []

    return click.option(
        "--digest",
        "digests",
        metavar="LIST",
        multiple=True,
        default=default,
        callback=names,
        help=help_,
    )


def output(metavar: str, help_: str, required: bool = True) -> Decorator:
    return click.option("-o", "--output", metavar=metavar, required=required, help=help_)


def percent(text: str) -> float:
    try:
        return float(text.removesuffix("%"))
    except ValueError:
        raise click.BadParameter(f"{text!r} is no percentage.") from None


class Deferred(click.Argument):
    """An argument whose absence the command judges. The usage shows its metavar as it is."""

    def get_usage_pieces(self, ctx: click.Context) -> list[str]:
        return [str(self.metavar)]


def deferred(name: str, metavar: str) -> Decorator:
    return click.argument(name, cls=Deferred, metavar=metavar, required=False)


def _may_be_a_matrix(location: str) -> bool:
    if os.path.isdir(location):
        return False
    return os.path.isfile(location) or is_url(location) or location.endswith(MATRIX_SUFFIX)


def around_matrix(name: str, metavar: str) -> Decorator:
    """The arguments IMAGE [MATRIX] and one more, which the command gets as `name`."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def wrapper(second: str | None, third: str | None, **values: Any) -> bool | None:
            if second is None:
                raise click.UsageError(f"Missing argument '{metavar}'.")
            if third is None and _may_be_a_matrix(second):
                raise click.UsageError(
                    f"Missing argument '{metavar}': {shown(second)} is no folder."
                )
            matrix, last = (None, second) if third is None else (second, third)
            return command(**values, matrix=matrix, **{name: last})

        result: Command = deferred("third", metavar)(wrapper)
        result = deferred("second", "[MATRIX]")(result)
        return click.argument("image")(result)

    return decorate


def missing(metavar: str, image: str, command: str) -> Exception:
    """Whoever has a disclosure has no matrix to name, and should not be asked for one."""
    from gffs.disclosure.view import is_disclosure
    from gffs.opening import needs_the_image

    if is_disclosure(image, None):
        return needs_the_image(shown(image), command)
    return click.UsageError(f"Missing argument '{metavar}'.")
