"""Runs the parser in a process of its own, and outlives whatever happens to it."""

import json
import os
import selectors
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import IO

from gffs.volumes.affected.listing_builder import ListingBuilder
from gffs.volumes.affected.protocol import HANG_SECONDS, Message, Request
from gffs.volumes.child import CannotStart, command, ending, start

COMMAND = command("gffs.volumes.affected.parser")
_EXIT_SECONDS = 2.0


def supervise(request: Request, builder: ListingBuilder) -> None:
    """Starts a new process after each failure, at the volume after the one that failed."""
    while (failure := _attempt(request, builder)) is not None:
        failed = builder.abandon(failure)
        if failed is None:
            return
        request = replace(request, first_volume=failed + 1)


def _attempt(request: Request, builder: ListingBuilder) -> str | None:
    """Returns what went wrong, if anything."""
    try:
        child = start(COMMAND)
    except CannotStart as error:
        return f"could not be started ({error.why})"
    assert child.stdin and child.stdout
    try:
        for line in _exchange(child.stdin, child.stdout, request.encode()):
            message, *values = json.loads(line)
            if message == Message.DONE:
                return None
            builder.take(Message(message), values)
        return ending(child.wait(_EXIT_SECONDS))
    except (TimeoutError, subprocess.TimeoutExpired):
        return f"made no progress for {HANG_SECONDS:g} seconds and was stopped"
    except (ValueError, TypeError, LookupError):
        return "gave an answer that makes no sense and was stopped"
    finally:
        child.kill()
        child.stdin.close()
        child.stdout.close()
        with suppress(subprocess.TimeoutExpired):  # a read from a dying disk cannot be killed
            child.wait(_EXIT_SECONDS)


def _exchange(ask: IO[bytes], answer: IO[bytes], question: bytes) -> Iterator[bytes]:
    """Yields whole lines until the other side closes. Raises TimeoutError if it falls silent."""
    unsent, pending = memoryview(question), bytearray()
    os.set_blocking(ask.fileno(), False)
    with selectors.PollSelector() as selector:  # epoll would need a descriptor
        selector.register(ask, selectors.EVENT_WRITE)
        selector.register(answer, selectors.EVENT_READ)
        while ready := selector.select(HANG_SECONDS):
            if any(key.fileobj is ask for key, _ in ready):
                try:
                    unsent = unsent[os.write(ask.fileno(), unsent) :]
                except BrokenPipeError:
                    unsent = unsent[:0]
                if not unsent:
                    selector.unregister(ask)
                    ask.close()
            elif data := os.read(answer.fileno(), 1 << 16):
                pending += data
                if b"\n" in data:
                    *lines, pending = pending.split(b"\n")
                    yield from map(bytes, lines)
            else:
                return
    raise TimeoutError
