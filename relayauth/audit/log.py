"""The audit log: one JSON object a line."""

import json
import os
import stat
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from relayauth.caller import Caller
from relayauth.errors import UnavailableError

FORMAT = 1

# ASCII only, so that nothing in a value can pass for a line break in any viewer.
_encode = json.JSONEncoder(separators=(",", ":"), default=str, allow_nan=False).encode


def members(fields: dict[str, object]) -> str:
    """Fields as the inside of a JSON object, to be encoded once and written many times."""
    try:
        return _encode(fields)[1:-1]
    except ValueError:  # NaN or an infinity, which JSON lacks: they are written as text
        return _encode(json.loads(json.dumps(fields, default=str), parse_constant=str))[1:-1]


def who(caller: Caller, token_id: str) -> str:
    return members(
        {
            "tenant": caller.tenant,
            "subject": caller.subject,
            "client": caller.client,
            "token_id": token_id,
            "scopes": sorted(caller.scopes),
        }
    )


def principal(caller: Caller) -> str:
    """The rest of the Caller: with `who`, enough to make the same decision again."""
    held = {
        "roles": sorted(caller.roles),
        "groups": sorted(caller.groups) if caller.groups_known else None,
        "entitlements": entitlements_of(caller),
        "attributes": dict(caller.attributes),
        "resources": caller.resources,
    }
    return members({"principal": held})


def entitlements_of(caller: Caller) -> dict[str, dict[str, list[str]]]:
    return {
        name: {id_: sorted(permissions) for id_, permissions in held.items()}
        for name, held in caller.entitlements.items()
    }


class AuditLog:
    """Each line is one append, which the system keeps whole among several workers."""

    def __init__(self, path: Path | None, clock: Callable[[], float] = time.time) -> None:
        self._path = None if path is None else str(path)
        self._clock = clock
        self._descriptor: int | None = None
        self._inode = 0
        self._is_file = False
        self._torn = False
        self._second = (-1, "")

    def record(self, event: str, *encoded: str, **fields: object) -> None:
        """Write a line now, or raise UnavailableError. `encoded` comes from `members`."""
        parts = ",".join(filter(None, (members(fields) if fields else "", *encoded)))
        line = f'{{"v":{FORMAT},"time":"{self._now()}","event":"{event}",{parts}}}\n'
        try:
            descriptor = self.open()
            if self._is_file:
                self._write(descriptor, line)
            else:
                self._write_to_stream(descriptor, line)
        except OSError as error:
            self.close()
            where = self._path or "on standard error"
            raise UnavailableError(f"the audit log {where}: {error.strerror}") from None

    def open(self) -> int:
        """The descriptor to write to; a new one if the file has been rotated away."""
        if self._path is None:
            return 2
        if self._descriptor is not None:
            try:
                if os.stat(self._path).st_ino == self._inode:
                    return self._descriptor
            except FileNotFoundError:
                pass
            self.close()
        os.makedirs(os.path.dirname(self._path) or ".", exist_ok=True)
        self._descriptor = os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
        status = os.fstat(self._descriptor)
        self._inode, self._is_file = status.st_ino, stat.S_ISREG(status.st_mode)
        return self._descriptor

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _now(self) -> str:
        second, fraction = divmod(self._clock(), 1)
        if second != self._second[0]:
            self._second = (int(second), f"{datetime.fromtimestamp(second, UTC):%Y-%m-%dT%H:%M:%S}")
        return f"{self._second[1]}.{int(fraction * 1000):03}Z"

    def _write(self, descriptor: int, line: str) -> None:
        # After a write that a full disk cut short, the next line starts on a line of its own.
        data = ("\n" + line if self._torn else line).encode()
        while data:
            data = data[os.write(descriptor, data) :]
            self._torn = bool(data)

    def _write_to_stream(self, descriptor: int, line: str) -> None:
        """A pipe keeps only short writes whole, so workers take turns."""
        if sys.platform == "win32":
            self._write(descriptor, line)
            return
        import fcntl

        with suppress(OSError):
            fcntl.lockf(descriptor, fcntl.LOCK_EX)
        try:
            self._write(descriptor, line)
        finally:
            with suppress(OSError):
                fcntl.lockf(descriptor, fcntl.LOCK_UN)
