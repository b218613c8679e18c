"""LUKS volumes that cryptsetup makes of plain images. It needs no device mapper for that."""

import hashlib
import json
import resource
import shutil

from tests.lab import MIB, SECTOR, tool

PASSPHRASE = b"correct horse"
CHEAP = "--pbkdf=pbkdf2", "--pbkdf-force-iterations=1000"
DATA_OFFSET = {1: 2 * MIB, 2: MIB}
"""By version."""
HEADER_SIZE, JSON_AT = 16384, 4096


def cryptsetup(action, *arguments, passphrase=PASSPHRASE, **options):
    flags = "--batch-mode", "--disable-locks", "--key-file=-"
    return tool("cryptsetup", action, *flags, *arguments, input=passphrase, **options)


def luks(
    plain,
    path,
    version=2,
    cipher="aes-xts-plain64",
    sector=512,
    passphrase=PASSPHRASE,
    key_bits=256,
    options=CHEAP,
    offset=None,
):
    """Writes the file `plain` to `path` as a volume with its data at `DATA_OFFSET[version]`."""
    offset, header = offset or DATA_OFFSET[version], path.with_name(f"{path.name}.header")
    with open(plain, "rb") as source, open(path, "wb") as volume:
        volume.seek(offset)
        shutil.copyfileobj(source, volume)
    cryptsetup(
        "reencrypt",
        *("--encrypt", "--force-offline-reencrypt", "--resilience=none", f"--header={header}"),
        *(f"--offset={offset // SECTOR}", f"--sector-size={sector}"),
        *(f"--cipher={cipher}", f"--key-size={key_bits}", *options, path),
        passphrase=passphrase,
    )
    with open(path, "r+b") as volume:
        volume.write(header.read_bytes()[:offset])
    header.unlink()
    if version == 1:
        tool("cryptsetup", "convert", "--batch-mode", "--disable-locks", "--type=luks1", path)
    return path


def add_key(path, passphrase, *options):
    (new := path.with_name(f"{path.name}.key")).write_bytes(passphrase)
    cryptsetup("luksAddKey", *(options or CHEAP), path, new)


def reencrypt(path, *options, stop_at):
    """A re-encryption that dies at its first write to this byte of the volume, or past it."""

    def limit():
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_FSIZE, (stop_at, stop_at))

    flags = "--force-offline-reencrypt", *CHEAP, *options
    assert cryptsetup("reencrypt", *flags, path, preexec_fn=limit, check=False).returncode


def metadata_of(data):
    return json.loads(bytes(data[JSON_AT:HEADER_SIZE]).rstrip(b"\0"))


def with_checksum(copy):
    """One copy of a LUKS2 header, made to pass."""
    blank = copy[:448] + bytes(64) + copy[512:]
    return blank[:448] + hashlib.sha256(blank).digest() + blank[480:]


def with_metadata(data, metadata, copies=(0, HEADER_SIZE), seqid=None):
    data, text = bytearray(data), json.dumps(metadata).encode().ljust(HEADER_SIZE - JSON_AT, b"\0")
    for at in copies:
        if seqid is not None:
            data[at + 16 : at + 24] = seqid.to_bytes(8)
        data[at : at + HEADER_SIZE] = with_checksum(bytes(data[at : at + JSON_AT]) + text)
    return bytes(data)
