"""The files of an audit log: which there are, and how each is opened."""

import gzip
import io
import re
import zlib
from collections.abc import Sequence
from pathlib import Path

from relayauth.config.text import encoding_of, shown
from relayauth.errors import ConfigError, Finding, RelayAuthError

READ_ERRORS = (OSError, EOFError, zlib.error)
"""What reading a file can raise, if it is damaged or cannot be opened."""

_GZIP = b"\x1f\x8b"
_OTHER_FORMATS = {
    b"BZh": "bzip2",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x04\x22\x4d\x18": "lz4",
    b"PK\x03\x04": "zip",
}
_STAMP = r"[._-](?P<stamp>[0-9][0-9TZ:._-]*)"
_COMPRESSED = r"(?:\.(?:gz|bz2|xz|zst|lz4|zip))?"
_LONGEST_COUNT = 5
"""A stamp with more digits than this is a date."""


def logs_to_read(configured: Path | None, given: Sequence[Path]) -> list[Path]:
    """Return the given files, or else the configured log and its rotated files, oldest first.

    Raises RelayAuthError if there is none.
    """
    if given:
        return list(dict.fromkeys(given))
    if configured is None:
        raise RelayAuthError("the audit log goes to standard error; name a copy of it with --file")
    try:
        logs = _rotated_from(configured)
        if configured.is_file():
            logs.append(configured)
        elif not logs:
            configured.stat()
            message = "is not a regular file, so the audit log cannot be read back from it"
            raise ConfigError([Finding(shown(configured), 0, message)])
    except OSError as error:
        place = shown(Path(error.filename or configured))
        raise ConfigError([Finding(place, 0, f"cannot be read: {error.strerror}")]) from None
    return [log for log in logs if not _is_a_compressed_copy(log, logs)]


def _rotated_from(log: Path) -> list[Path]:
    """Return the rotated files that lie beside a log, oldest first.

    For `audit.jsonl`: `audit.jsonl.1`, `audit.jsonl-20270101.gz`, `audit.1.jsonl` and so on.
    """
    name, stem, suffix = map(re.escape, (log.name, log.stem, log.suffix))
    after_the_name = re.compile(f"{name}(?:{_STAMP})?{_COMPRESSED}")
    # A bare number after a hyphen, as in `audit-2.jsonl`, is more likely another replica's log.
    before_the_suffix = re.compile(rf"{stem}(?=\.|.[0-9-]{{8}}){_STAMP}{suffix}{_COMPRESSED}")
    counted: list[tuple[int, Path]] = []
    dated: list[tuple[str, Path]] = []
    for path in log.parent.iterdir():
        found = after_the_name.fullmatch(path.name) or before_the_suffix.fullmatch(path.name)
        if not found or path.name == log.name:
            continue
        stamp = found["stamp"] or "0"
        if stamp.isdigit() and len(stamp) <= _LONGEST_COUNT:
            counted.append((-int(stamp), path))
        else:
            dated.append((stamp, path))
    rotated = [path for _, path in sorted(dated)] + [path for _, path in sorted(counted)]
    if counted and dated:  # the names do not say which way of naming came first
        rotated.sort(key=lambda path: path.lstat().st_mtime)
    return rotated


def _is_a_compressed_copy(log: Path, logs: Sequence[Path]) -> bool:
    """Whether a `.gz` file is a copy of a plain file that is also among the logs.

    Both files are there while gzip is at work, and after `gunzip --keep`.
    """
    if log.suffix != ".gz" or (plain := log.with_suffix("")) not in logs:
        return False
    try:
        with (
            log.open("rb") as compressed,
            plain.open("rb") as original,
            text_of(compressed) as copy,
            text_of(original) as text,
        ):
            return copy.readline() == text.readline()
    except READ_ERRORS:  # whoever reads the file reports that
        return False


def text_of(file: io.BufferedReader) -> io.TextIOWrapper:
    """Open a plain or gzipped file as text. Its first bytes show which, and the encoding."""
    start = file.peek(8)
    for mark, name in _OTHER_FORMATS.items():
        if start.startswith(mark):
            raise OSError(0, f"it is compressed with {name}, and only gzip is read; unpack it")
    if start.startswith(_GZIP):
        unpacked = gzip.GzipFile(fileobj=file)
        return io.TextIOWrapper(unpacked, encoding_of(unpacked.peek(4)), errors="replace")
    return io.TextIOWrapper(file, encoding_of(start), errors="replace")


def why_unreadable(error: Exception, lines_read: int) -> str:
    """Say why a file could not be read, given one of READ_ERRORS."""
    cause = getattr(error, "strerror", None) or f"its gzip data is damaged ({error})"
    if isinstance(error, EOFError):
        cause = "its gzip data ends too soon"
    return f"cannot be read{f' past line {lines_read}' if lines_read else ''}: {cause}"
