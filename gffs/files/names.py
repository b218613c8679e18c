"""Makes the names and links of an image safe to serve and to write."""

import hashlib
import re

LONGEST = 255
_LONGEST_TARGET = 4095
_UNSAFE = re.compile("[/\0\ud800-\udfff]")


def _bytes_of(name: str) -> bytes:
    try:
        return name.encode(errors="surrogateescape")
    except UnicodeEncodeError:
        return name.encode(errors="surrogatepass")


def escaped(name: str, unsafe: re.Pattern[str] = _UNSAFE) -> str:
    return unsafe.sub(lambda found: "".join(f"%{byte:02X}" for byte in _bytes_of(found[0])), name)


def safe_name(name: str) -> str:
    """The name itself if Linux takes it as it is. What it does not take is spelled as %XX."""
    if name in ("", ".", ".."):
        return "%2E" * len(name) or "%00"
    safe = escaped(name)
    if len(safe) > LONGEST // 4 and len(safe.encode()) > LONGEST:
        return marked(safe, hashlib.sha256(_bytes_of(name)).hexdigest()[:12])
    return safe


def marked(safe: str, mark: str) -> str:
    """With `~mark` before its extension, and cut to fit."""
    stem, dot, suffix = safe.rpartition(".")
    if not stem or len(suffix) > 12:
        stem, dot, suffix = safe, "", ""
    ending = f"~{mark}{dot}{suffix}"
    return stem.encode()[: LONGEST - len(ending.encode())].decode(errors="ignore") + ending


def safe_target(target: str, folder: list[str]) -> str:
    """A link's target that cannot lead out of its volume. `folder` is the path of the link's own.

    It is relative, and climbs only at its start and no higher than the root. A `..` further on
    would climb from wherever another link has led.
    """
    path = [] if target.startswith("/") else list(folder)
    kept = len(path)
    for word in target.split("/"):
        if word == "..":
            del path[-1:]
            kept = min(kept, len(path))
        elif word not in ("", "."):
            path.append(safe_name(word))
    safe = "/".join([".."] * (len(folder) - kept) + path[kept:]) or "."
    is_same = safe == "/".join(word for word in target.split("/") if word not in ("", "."))
    safe = target if is_same and not target.startswith("/") else safe
    return safe if len(safe.encode()) <= _LONGEST_TARGET else "%00"
