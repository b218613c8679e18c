"""Runs OpenSSL's command, which checks signatures and certificate chains for time stamps."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

from gffs.errors import InputError, cause

_VERDICTS = {"cms": (2, 4), "x509": (1,)}
"""The exit codes by which each subcommand rejects its input. Any other is trouble of its own."""


class Rejected(Exception):
    """OpenSSL ran, and does not accept its input. The message is its reason."""


def run(subcommand: str, *arguments: str | bytes) -> bytes:
    """Returns the standard output. Arguments that are bytes are handed over as files.

    Neither the machine's OpenSSL configuration nor its trusted certificates take part.
    """
    if not shutil.which("openssl"):
        raise InputError("time stamps need OpenSSL; install it with: sudo apt install openssl")
    try:
        with tempfile.TemporaryDirectory(prefix="gffs-") as folder:
            done = _run_in(Path(folder), subcommand, arguments)
    except OSError as error:
        raise InputError(
            f"OpenSSL could not be run: {cause(error)}; check it, and that TMPDIR can be written"
        ) from None
    if done.returncode in _VERDICTS[subcommand]:
        raise Rejected(_reason(done.stderr))
    if done.returncode:
        raise InputError(
            f"`openssl {subcommand}` ended with status {done.returncode} and gave no verdict; "
            "check that OpenSSL 3 is installed, and try again"
        )
    return done.stdout


def _run_in(
    folder: Path, subcommand: str, arguments: tuple[str | bytes, ...]
) -> subprocess.CompletedProcess[bytes]:
    command = ["openssl", subcommand]
    for number, argument in enumerate(arguments):
        if isinstance(argument, bytes):
            file = folder / f"argument-{number}"
            file.write_bytes(argument)
            command.append(str(file))
        else:
            command.append(argument)
    # `openssl cms` trusts the default certificate directory in addition to its -CAfile.
    no_certificates = folder / "empty"
    no_certificates.mkdir()
    settings = {
        "OPENSSL_CONF": os.devnull,
        "SSL_CERT_FILE": os.devnull,
        "SSL_CERT_DIR": str(no_certificates),
    }
    return subprocess.run(
        command, capture_output=True, stdin=subprocess.DEVNULL, env=os.environ | settings
    )


def _reason(stderr: bytes) -> str:
    """The first entry of OpenSSL's error queue. It only words a message, and decides nothing."""
    for line in stderr.decode("latin-1").splitlines():
        fields = line.split(":")
        if len(fields) > 7:
            return fields[-1].strip() or fields[5]
    return "OpenSSL cannot read it"
