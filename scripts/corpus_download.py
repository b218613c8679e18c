"""Downloads the public test images that are missing, and checks the SHA-256 of every one."""

import argparse
import hashlib
import os
import sys
import tomllib
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path
from urllib.error import HTTPError, URLError
from urllib.parse import quote, urlsplit
from urllib.request import urlopen

ROOT = Path(__file__).resolve().parent.parent
LIST = ROOT / "scripts" / "corpus.toml"
LFS_POINTER = b"version https://git-lfs.github.com/spec/"
TIMEOUT_SECONDS = 60
SIZE_LIMIT = 256 << 20  # far above any listed file; it ends an answer that has no end


class DownloadError(Exception):
    """One file could not be had; the others still may."""


@dataclass(frozen=True)
class PublicFile:
    name: str  # below the corpus folder
    url_path: str  # below the host or a mirror
    sha256: str


@dataclass(frozen=True)
class FileList:
    host: str
    files: tuple[PublicFile, ...]

    @classmethod
    def read(cls, path: Path = LIST) -> "FileList":
        content = tomllib.loads(path.read_text(encoding="utf-8"))
        # At .../raw/..., GitHub redirects to the content of a Git LFS file, not to its pointer.
        files = tuple(
            PublicFile(
                name=f"{source['folder']}/{name}",
                url_path=f"{source['repository']}/raw/{source['commit']}/{file['path']}",
                sha256=file["sha256"],
            )
            for source in content["sources"]
            for name, file in source["files"].items()
        )
        return cls(content["host"], files)


def default_folder() -> Path:
    return Path(os.environ.get("GFFS_CORPUS") or ROOT.parent / "shared" / "corpus")


def has_sha256(path: Path, sha256: str) -> bool:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest() == sha256


def download(url: str, sha256: str) -> bytes:
    """The file's bytes, checked. Raises URLError if the host cannot be reached at all."""
    try:
        with urlopen(url, timeout=TIMEOUT_SECONDS) as response:
            content: bytes = response.read(SIZE_LIMIT)
            announced = response.headers.get("Content-Length", "")
    except HTTPError as error:
        raise DownloadError(f"{url} answered HTTP {error.code}") from error
    except URLError:
        raise
    except (HTTPException, OSError) as error:
        raise DownloadError(f"the download of {url} broke off: {error}") from error
    found = hashlib.sha256(content).hexdigest()
    if found == sha256:
        return content
    if announced.isdecimal() and len(content) < int(announced):
        raise DownloadError(
            f"the download of {url} broke off after {len(content)} of {announced} bytes"
        )
    if content.startswith(LFS_POINTER):
        raise DownloadError(f"{url} is a Git LFS pointer, not the file that it points to")
    raise DownloadError(f"{url} has the SHA-256 {found}, not {sha256}")


def store(content: bytes, path: Path) -> None:
    """Gives the file its name only once all of it is on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with open(partial, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def complete(folder: Path, files: tuple[PublicFile, ...], host: str) -> dict[str, str]:
    """Downloads what the folder lacks. Returns the reason for each file that it still lacks."""
    failures = {}
    for file in files:
        path = folder / file.name
        if path.exists():
            if has_sha256(path, file.sha256):
                continue
            path.replace(f"{path}.wrong")
            print(f"{file.name} has the wrong SHA-256; moved it to {file.name}.wrong", flush=True)
        try:
            store(download(f"{host.rstrip('/')}/{quote(file.url_path)}", file.sha256), path)
        except DownloadError as error:
            failures[file.name] = str(error)
        else:
            print(f"Downloaded {file.name}", flush=True)
    return failures


def mirror_url(text: str) -> str:
    if urlsplit(text).scheme not in ("http", "https", "file"):
        raise argparse.ArgumentTypeError(f"{text} is not an http, https or file URL")
    return text


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/corpus", description=__doc__)
    parser.add_argument(
        "folder",
        metavar="DIR",
        nargs="?",
        type=Path,
        default=default_folder(),
        help="default: $GFFS_CORPUS, or else ../shared/corpus from the checkout",
    )
    parser.add_argument(
        "--mirror",
        metavar="URL",
        type=mirror_url,
        default=os.environ.get("GFFS_CORPUS_MIRROR") or None,
        help="fetch URL/REPOSITORY/raw/COMMIT/PATH in place of the public host"
        " (default: $GFFS_CORPUS_MIRROR)",
    )
    parser.add_argument(
        "--list", metavar="FILE", type=Path, default=LIST, help="default: scripts/corpus.toml"
    )
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    try:
        listed = FileList.read(arguments.list)
    except (OSError, KeyError, ValueError) as error:
        sys.exit(f"scripts/corpus: cannot read the list {arguments.list}: {error!r}")
    host = arguments.mirror or listed.host
    try:
        failures = complete(arguments.folder, listed.files, host)
    except URLError as error:
        sys.exit(f"scripts/corpus: cannot reach {host}: {error.reason}")
    except OSError as error:
        sys.exit(f"scripts/corpus: cannot update {arguments.folder}: {error}")
    except KeyboardInterrupt:
        sys.exit("scripts/corpus: interrupted; run it again to resume")
    if failures:
        first, *others = failures
        also = f" (also missing: {', '.join(others)})" if others else ""
        sys.exit(f"scripts/corpus: {first} is missing: {failures[first]}{also}")
    print(f"All {len(listed.files)} files in {arguments.folder} have the listed SHA-256")


if __name__ == "__main__":
    main()
