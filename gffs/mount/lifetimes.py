"""How long the kernel may keep the names, attributes and absences of a mount with `--files`.

What lies in a volume never changes under the seal. The audit files grow, and volumes may come to
light when a passing fault ends. libfuse has one setting of each lifetime for the whole mount, and
reads it just after a callback has returned. So each answer sets its own, and another thread may
get in between. That is why no long lifetime is set soon after an answer that may change: the size
of an audit file is then a second old at worst.
"""

import threading
import time
from typing import Any

from gffs.mount.tree import AUDIT

_LONG_SECONDS = 600
_SHORT_SECONDS = 1
_NAME_SECONDS = 60  # a name in an incomplete folder may stand for another file once it is whole
_GUARD_SECONDS = 3
_AUDIT_FILES = f"/{AUDIT}/"


class Lifetimes:
    """It does nothing until it has libfuse's configuration. Any thread may call anything."""

    def __init__(self) -> None:
        self._config: Any = None
        self._short_until = 0.0
        self._lock = threading.Lock()

    def control(self, config: Any) -> None:
        self._config, config.entry_timeout = config, _NAME_SECONDS

    def set_for(self, path: str) -> None:
        """Call it last in an answer about this path, or first in a listing that has it."""
        if (config := self._config) is None:
            return
        with self._lock:
            if path.startswith(_AUDIT_FILES):
                self._short_until = time.monotonic() + _GUARD_SECONDS
                config.attr_timeout = config.negative_timeout = 0
            elif path.count("/") <= 2:
                config.attr_timeout, config.negative_timeout = _SHORT_SECONDS, 0
            else:
                is_guarded = time.monotonic() < self._short_until
                config.attr_timeout = _SHORT_SECONDS if is_guarded else _LONG_SECONDS
                config.negative_timeout = _NAME_SECONDS
