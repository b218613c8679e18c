"""Checks what an examiner has said about reading volumes, and reads the key files."""

import codecs
from collections.abc import Iterable, Sequence

from gffs.errors import InputError, cause
from gffs.files.zones import zone_named
from gffs.text import size_text
from gffs.volumes.keys import LARGEST_KEY_FILE, NO_KEYS, Keyring
from gffs.volumes.options import VolumeOptions


def volume_options(
    shadow_copies: bool,
    replay_journal: bool,
    fat_zone: str | None,
    code_page: int | None,
    key_files: Sequence[str],
    typed_keys: Iterable[bytes] = (),
) -> VolumeOptions:
    if fat_zone is not None:
        zone_named(fat_zone)
    try:
        if code_page is not None:
            codecs.lookup(f"cp{code_page}")
    except LookupError:
        raise InputError(
            f"there is no code page {code_page}; give --code-page one such as 437, 850, 866 or 932"
        ) from None
    keys = [*map(_read_key_file, key_files), *typed_keys]
    keyring = Keyring(keys) if keys else NO_KEYS
    return VolumeOptions(
        replay_journal, fat_zone, code_page, shadow_copies, keyring, tuple(key_files)
    )


def _read_key_file(path: str) -> bytes:
    """It may be a pipe. A name that is no file's is not repeated: it may be the password itself."""
    try:
        with open(path, "rb") as file:
            data = file.read(LARGEST_KEY_FILE + 1)
    except (FileNotFoundError, NotADirectoryError, ValueError):
        raise InputError(
            "a file to unlock with does not exist; name the file that holds the key or the "
            "password, not the password itself"
        ) from None
    except OSError as error:
        raise InputError(f"a file to unlock with: {cause(error)}; check its path") from None
    if len(data) > LARGEST_KEY_FILE:
        limit = size_text(LARGEST_KEY_FILE)
        raise InputError(f"{path}: it has over {limit}, which no key file has; check the path")
    return data
