"""`gffs` itself. A command's module is loaded only when that command is asked for."""

from importlib import import_module

import click

from gffs.cli import console
from gffs.version import TOOL

_TASKS = {
    "Seal an image": ("seal", "plan", "extend", "info"),
    "Vouch for a seal": ("keygen", "sign", "stamp"),
    "Check images": ("verify", "scrub"),
    "Read an image": ("mount", "audit", "unmount", "extract"),
    "Hand over a part": ("disclose",),
    "Survive damage": ("protect", "repair", "disperse", "gather"),
}
_COMMANDS = [name for names in _TASKS.values() for name in names]


class _Root(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, _COMMANDS))
        for task, names in _TASKS.items():
            commands = {name: self.get_command(ctx, name) for name in names}
            with formatter.section(task):
                rows = [
                    (n.ljust(width), c.get_short_help_str(80)) for n, c in commands.items() if c
                ]
                formatter.write_dl(rows)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = import_module(f"gffs.cli.{cmd_name}").command
        command.name = cmd_name
        return command


def _version(context: click.Context, _: click.Parameter, wanted: bool) -> None:
    if wanted:
        from gffs import kernels

        console.emit([f"{TOOL} (kernel: {kernels.current().name})\n"])
        context.exit()


@click.group(
    cls=_Root, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.option(
    "--version",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_version,
    help="Show the version and the hashing kernel in use.",
)
def root() -> None:
    """Seal a forensic disk image, then prove, mount and heal it sector by sector.

    \b
      gffs seal image.dd matrix.bin
      gffs mount image.dd matrix.bin /mnt/evidence

    Exit codes: 0 done and intact, 1 damage found, 2 could not do it, 3 not trusted.

    For completion in bash, run: eval "$(_GFFS_COMPLETE=bash_source gffs)"
    """
