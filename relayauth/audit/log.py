"""The audit log: one JSON object a line."""

import errno
import os
import stat
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from relayauth.audit.fields import OWN_BYTES, Fields, WholeValue, as_json
from relayauth.audit.parts import PART, RecentlyWritten, parts_of
from relayauth.errors import UnavailableError

if sys.platform != "win32":
    import fcntl
    import resource

FORMAT = 1


class Line(NamedTuple):
    text: str
    cut: Sequence[WholeValue]
    """The values that it has in a short form. They are written before it."""


class AuditLog:
    """Writes audit events to a file, or to standard error.

    Each line is one append under a lock, so lines stay whole among several workers.
    """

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
        self._recent = RecentlyWritten()

    def record(self, event: str, *shared: Fields, **values: object) -> None:
        """Write a line now, or raise UnavailableError."""
        self.write([self.line(event, shared, values)])

    def line(self, event: str, shared: Sequence[Fields], values: dict[str, object]) -> Line:
        own = Fields({"v": FORMAT, "time": self._now(), "event": event, **values}, OWN_BYTES)
        members, cut = [own.encoded], own.cut
        for fields in shared:
            members.append(fields.encoded)
            cut |= fields.cut
        if cut:
            members.append('"cut":' + as_json({name: value.id for name, value in cut.items()}))
        return Line("{" + ",".join(members) + "}\n", list(cut.values()))

    def write(self, lines: Sequence[Line]) -> None:
        """Append the lines in one write, or raise UnavailableError."""
        with self._writing:
            try:
                self._append(self.open(), lines)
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
        """Return the descriptor to write to, opening the file anew if it was rotated away."""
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
            self._recent.forget()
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

    def _append(self, descriptor: int, lines: Sequence[Line]) -> None:
        _lock(descriptor, held=True)
        try:
            size = os.lseek(descriptor, 0, os.SEEK_END) if self._is_file else self._end
            if size != self._end:  # another worker, or an earlier run, wrote last
                self._torn = self._ends_mid_line(size)
                if size < self._end:  # the file has been truncated
                    self._recent.forget()
            texts, new_values = ["\n"] if self._torn else [], set[str]()
            for line in lines:
                for value in line.cut:
                    if value.id not in new_values and not self._recent.has(value.id, size):
                        new_values.add(value.id)
                        texts += self._part_lines(value)
                texts.append(line.text)
            data = "".join(texts).encode()
            end = size + len(data)
            while data:
                data = data[os.write(descriptor, data) :]
                self._torn = bool(data)
            self._end = end
            for id_ in new_values:
                self._recent.note(id_, size)
        finally:
            _lock(descriptor, held=False)

    def _part_lines(self, value: WholeValue) -> list[str]:
        start = {"v": FORMAT, "time": self._now(), "event": PART}
        return [as_json(start | fields) + "\n" for fields in parts_of(value)]

    def _ends_mid_line(self, size: int) -> bool:
        """Whether the file lacks its last line break, as after a write to a full disk."""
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
