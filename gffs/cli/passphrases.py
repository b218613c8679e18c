"""A passphrase comes from a file or the terminal, never from the arguments, which others see."""

import os
import sys
from collections.abc import Iterator

import click

from gffs.cli.options import Decorator
from gffs.errors import InputError, cause
from gffs.text import decoded
from gffs.volumes.keys import LARGEST_KEY_FILE

file_option: Decorator = click.option(
    "--passphrase-file", metavar="FILE", help="Take the key's passphrase from FILE's first line."
)


def passphrase(file: str | None, confirm: bool = False) -> str:
    if file is None:
        if not os.isatty(0):
            raise InputError("there is no terminal to ask for a passphrase; give --passphrase-file")
        return str(
            click.prompt("Passphrase", hide_input=True, confirmation_prompt=confirm, err=True)
        )
    try:
        with open(file, "rb") as opened:  # it may be a pipe
            lines = decoded(opened.read(1 << 16)).splitlines()
    except OSError as error:
        raise InputError(f"{file}: {cause(error)}; check the path") from error
    if not lines or not lines[0]:
        raise InputError(f"{file}: its first line is empty; put the passphrase there")
    return lines[0]


def unlocking_keys(count: int) -> Iterator[bytes]:
    """What is typed for each `--unlock -`. With no terminal, standard input is one key file."""
    if count and not os.isatty(0):
        yield sys.stdin.buffer.read(LARGEST_KEY_FILE) if sys.stdin else b""
        return
    for _ in range(count):
        typed = click.prompt(
            "Password or recovery password", "", hide_input=True, show_default=False, err=True
        )
        yield str(typed).encode(errors="surrogateescape")
