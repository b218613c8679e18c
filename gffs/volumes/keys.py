"""The keys that an examiner has given, in each of the forms that a volume may ask for.

No key, and nothing that is derived from one, may become part of a message or of a `repr`.
"""

import hashlib
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cached_property

from gffs.text import counted, decoded
from gffs.volumes.errors import Locked

LARGEST_KEY_FILE = 8 << 20
"""As for cryptsetup."""

_LONGEST_TEXT = 64 << 10
_RECOVERY_PASSWORD = re.compile(r"(?<![0-9])[0-9]{6}(?:[-\u2010-\u2015 ]*[0-9]{6}){7}(?![0-9])")
_NOT_TEXT = re.compile(r"[\0-\x08\x0e-\x19\x1c-\x1f\ufffd]")


Runner = Callable[[str, Callable[[], bytes]], bytes]
"""Carries out a derivation, and is told the name under which its result is kept."""


def _at_once(_: str, derive: Callable[[], bytes]) -> bytes:
    return derive()


class Keyring:
    """The contents of key files. It also keeps what was derived from them, which takes seconds."""

    def __init__(self, files: Iterable[bytes] = (), run: Runner = _at_once) -> None:
        self._derive = run
        self.files = tuple(dict.fromkeys(files))
        self.derivations: dict[str, bytes] = {}

    @cached_property
    def _texts(self) -> list[str]:
        texts = (decoded(each).rstrip("\0") for each in self.files if len(each) <= _LONGEST_TEXT)
        return [text for text in texts if not _NOT_TEXT.search(text)]

    @cached_property
    def recovery_passwords(self) -> list[str]:
        """The 48 digits of each BitLocker recovery password, wherever in a text it stands."""
        found = (each for text in self._texts for each in _RECOVERY_PASSWORD.findall(text))
        return list(dict.fromkeys(re.sub("[^0-9]", "", each) for each in found))

    @cached_property
    def passwords(self) -> list[str]:
        """The first line of each text, and then what an editor or a shell may have made it from."""
        lines = [re.split("[\r\n]", text.lstrip("\r\n"))[0] for text in self._texts]
        lines += [line.strip() for line in lines]  # `echo word > file` of Windows adds a space
        for line in list(lines):
            lines += [unicodedata.normalize(form, line) for form in ("NFC", "NFD")]
            if re.search("[\x80-\x9f]", line):  # where Windows' "ANSI" differs from Latin-1
                with suppress(UnicodeError):
                    lines.append(line.encode("latin-1").decode("cp1252"))
        return list(dict.fromkeys(filter(None, lines)))

    @cached_property
    def passphrases(self) -> list[bytes]:
        """For a format that takes any bytes: the passwords as UTF-8, and each file as it is."""
        return list(dict.fromkeys([*(each.encode() for each in self.passwords), *self.files]))

    def derived(self, inputs: Sequence[object], derive: Callable[[], bytes]) -> bytes:
        """Calls `derive`, which may take long, once for these `inputs`. It must read no device."""
        name = hashlib.sha256(repr(tuple(inputs)).encode()).hexdigest()
        if name not in self.derivations:
            self.derivations[name] = self._derive(name, derive)
        return self.derivations[name]

    def refusal(self, kinds: Sequence[str]) -> Locked:
        """`kinds` are those that the volume takes, such as "a password"."""
        *others, last = dict.fromkeys(kinds)
        takes = f"{', '.join(others)} or {last}" if others else last
        if not self.files:
            return Locked(f"it is locked; give --unlock FILE with {takes}")
        if len(self.files) == 1:
            return Locked(f"the key that was given does not unlock it; it takes {takes}")
        return Locked(f"none of the {counted(len(self.files), 'key')} unlocks it; it takes {takes}")


NO_KEYS = Keyring()
