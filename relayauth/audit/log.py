"""The audit log: one JSON object a line."""

import errno
import json
import os
import stat
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from relayauth.caller import Caller
from relayauth.errors import UnavailableError

if sys.platform != "win32":
    import fcntl
    import resource

FORMAT = 1

# ASCII only, so that nothing in a value can pass for a line break in any viewer.
_encode = json.JSONEncoder(separators=(",", ":"), default=str, allow_nan=False).encode


class Fields:
    """Values that many lines share, so that they are encoded only once."""

    __slots__ = ("encoded",)

    def __init__(self, **values: object) -> None:
        self.encoded = _members(values)

    def with_more(self, **values: object) -> "Fields":
        longer = Fields()
        longer.encoded = f"{self.encoded},{_members(values)}"
        return longer


def _members(values: dict[str, object]) -> str:
    """A JSON object without its braces."""
    try:
        return _encode(values)[1:-1]
    except ValueError:  # NaN or an infinity, which JSON lacks: they are written as text
        return _encode(json.loads(json.dumps(values, default=str), parse_constant=str))[1:-1]


def identity_of(caller: Caller) -> dict[str, object]:
    named = {"tenant": caller.tenant, "subject": caller.subject, "client": caller.client}
    return {**named, "scopes": sorted(caller.scopes)}


def claims_of(caller: Caller) -> dict[str, object]:
    """The rest of the Caller: with `identity_of`, enough to make the same decision again."""
    return {
        "roles": sorted(caller.roles),
        "groups": sorted(caller.groups) if caller.groups_known or caller.groups else None,
        "entitlements": entitlements_of(caller),
        "attributes": dict(caller.attributes),
        "resources": caller.resources,
        **({"incomplete": sorted(caller.incomplete)} if caller.incomplete else {}),
        **({} if caller.direct_groups is None else {"direct_groups": sorted(caller.direct_groups)}),
    }


def token_facts_of(caller: Caller) -> dict[str, object]:
    """Only those that the token has."""
    facts = {
        "actors": list(caller.actors) or None,
        "auth_time": caller.auth_time,
        "acr": caller.acr,
        "amr": None if caller.amr is None else sorted(caller.amr),
    }
    return {name: value for name, value in facts.items() if value is not None}


def entitlements_of(caller: Caller) -> dict[str, dict[str, list[str]]]:
    return {
        name: {id_: sorted(permissions) for id_, permissions in held.items()}
        for name, held in caller.entitlements.items()
    }


class AuditLog:
    """Each line is one append under a lock, so lines stay whole among several workers."""

    def __init__(self, path: Path | None, clock: Callable[[], float] = time.time) -> None:
        self._path = None if path is None else str(path)
        self._clock = clock
        self._descriptor: int | None = None
        self._inode = 0
        self._is_file = False
        self._end = 0
        """Where our last whole line in the file ended."""
        self._torn = False
        self._failed = False
        self._writing = threading.Lock()
        self._second = (-1, "")

    def record(self, event: str, *shared: Fields, **values: object) -> None:
        """Write a line now, or raise UnavailableError."""
        self.write([self.line(event, shared, values)])

    def line(self, event: str, shared: Sequence[Fields], values: dict[str, object]) -> str:
        own = _members({"v": FORMAT, "time": self._now(), "event": event, **values})
        return "{" + ",".join([own, *[fields.encoded for fields in shared]]) + "}\n"

    def write(self, lines: Sequence[str]) -> None:
        """Append the lines in one write, or raise UnavailableError."""
        with self._writing:
            try:
                self._append(self.open(), "".join(lines).encode())
            except OSError as error:
                self._failed = True
                raise self._unavailable(error) from None
            self._failed = False

    def check_writable(self) -> None:
        """Raises UnavailableError if a line could not be written now."""
        with self._writing:
            try:
                descriptor = self.open()
                os.write(descriptor, b"")
                if self._is_file and sys.platform != "win32":
                    _check_room(descriptor)
            except OSError as error:
                raise self._unavailable(error) from None
        if self._failed:  # for a cause that only a real write shows, such as a quota
            self.record("audit", outcome="resumed")

    def open(self) -> int:
        """The descriptor to write to; a new one if the file has been rotated away."""
        if self._path is None:
            return 2
        if self._descriptor is not None:
            with suppress(FileNotFoundError):
                if os.stat(self._path).st_ino == self._inode:
                    return self._descriptor
            self.close()
        os.makedirs(os.path.dirname(self._path) or ".", exist_ok=True)
        self._descriptor = os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
        status = os.fstat(self._descriptor)
        self._inode, self._is_file, self._end = status.st_ino, stat.S_ISREG(status.st_mode), -1
        return self._descriptor

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _unavailable(self, error: OSError) -> UnavailableError:
        self.close()
        where = self._path or "on standard error"
        return UnavailableError(f"the audit log {where}: {error.strerror}")

    def _now(self) -> str:
        second, fraction = divmod(self._clock(), 1)
        if second != self._second[0]:
            self._second = (int(second), f"{datetime.fromtimestamp(second, UTC):%Y-%m-%dT%H:%M:%S}")
        return f"{self._second[1]}.{int(fraction * 1000):03}Z"

    def _append(self, descriptor: int, line: bytes) -> None:
        _lock(descriptor, held=True)
        try:
            size = os.lseek(descriptor, 0, os.SEEK_END) if self._is_file else self._end
            if size != self._end:  # another worker, or an earlier run, wrote last
                self._torn = self._ends_mid_line(size)
            data = b"\n" + line if self._torn else line
            end = size + len(data)
            while data:
                data = data[os.write(descriptor, data) :]
                self._torn = bool(data)
            self._end = end
        finally:
            _lock(descriptor, held=False)

    def _ends_mid_line(self, size: int) -> bool:
        """As it does after a write that a full disk cut short."""
        if not size or self._path is None:
            return False
        with suppress(OSError), open(self._path, "rb", buffering=0) as file:
            file.seek(size - 1)
            return file.read(1) not in (b"\n", b"")
        return self._torn


def _lock(descriptor: int, *, held: bool) -> None:
    if sys.platform != "win32":
        # Workers share one open standard error, which flock would not lock among them. A lockf
        # ends when the process closes any descriptor of the file, as `_ends_mid_line` does.
        lock = fcntl.lockf if descriptor == 2 else fcntl.flock
        try:
            lock(descriptor, fcntl.LOCK_EX if held else fcntl.LOCK_UN)
        except OSError:  # not every file system has locks
            return


def _check_room(descriptor: int) -> None:
    disk = os.fstatvfs(descriptor)
    if disk.f_blocks and not (disk.f_bavail if os.geteuid() else disk.f_bfree):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    largest = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    if largest != resource.RLIM_INFINITY and os.fstat(descriptor).st_size >= largest:
        raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
