"""Bytes to text, however the editor saved them."""

import codecs
import os
import unicodedata
from functools import partial
from itertools import islice
from pathlib import Path

from relayauth.config.limits import FILE_BYTES
from relayauth.errors import ConfigError, Finding

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PIECE_BYTES = 64 * 1024
_DEEPEST = 32


def shown(path: Path) -> str:
    """A path as messages give it: relative to the working folder if it lies inside."""
    absolute, here = Path(os.path.abspath(path)), Path.cwd()
    return str(absolute.relative_to(here) if absolute.is_relative_to(here) else absolute)


def encoding_of(data: bytes) -> str:
    """UTF-8, UTF-16 or UTF-32, as the first four bytes show."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:2].count(0) == 1:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return encoding


def decode(data: bytes, *, is_data: bool = False) -> str:
    """Decode a file's bytes into text with Unix line ends.

    Accents are composed, except in data, which is never rewritten.
    """
    text = data.decode(encoding_of(data)).lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    return text if is_data else unicodedata.normalize("NFC", text)


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            # In pieces: asking for the limit at once would allocate all of it.
            pieces = iter(partial(file.read, _PIECE_BYTES), b"")
            data = b"".join(islice(pieces, FILE_BYTES // _PIECE_BYTES + 1))
    except OSError as error:
        raise ConfigError([Finding(shown(path), 0, f"cannot be read: {error.strerror}")]) from None
    if len(data) > FILE_BYTES:
        raise ConfigError([Finding(shown(path), 0, "is over the limit of 10 MiB for one file")])
    return data


def read_text(path: Path, *, is_data: bool = False) -> str:
    data = read_bytes(path)
    try:
        return decode(data, is_data=is_data)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        message = f"byte 0x{data[error.start]:02x} is not {error.encoding}; save the file as UTF-8"
        raise ConfigError([Finding(shown(path), line, message)]) from None


def files_below(
    folder: Path, *suffixes: str, whole: bool = False, but: Path | None = None
) -> list[Path]:
    """The files that `walk` finds. Raises ConfigError where it cannot see them all."""
    found = walk(folder, *suffixes, whole=whole, but=but)
    if faults := [fault for fault in found.values() if fault]:
        raise ConfigError(faults)
    return list(found)


def walk(
    folder: Path, *suffixes: str, whole: bool = False, but: Path | None = None
) -> dict[Path, Finding | None]:
    """The files below a folder, through symbolic links, less hidden ones and the folder `but`.

    A Kubernetes volume holds every file twice, once under a hidden `..data` folder.
    A folder that cannot be read is given with a finding: skipping it could drop a forbid. With
    `whole`, so is a link that leads nowhere, as it may stand for a folder.
    """
    found: dict[Path, Finding | None] = {}

    def refuse(path: Path, message: str) -> None:
        found[path] = Finding(shown(path), 0, message)

    def unreadable(error: OSError) -> None:
        refuse(Path(error.filename), f"cannot be read: {error.strerror}")

    for parent, folders, names in os.walk(folder, onerror=unreadable, followlinks=True):
        here = Path(parent)
        if here.is_symlink() and here.resolve() in (above.resolve() for above in here.parents):
            folders.clear()  # a link back up: its files are found on the way here
            continue
        if len(here.parts) - len(folder.parts) > _DEEPEST:
            refuse(here, f"folders are nested past the limit of {_DEEPEST}")
            folders.clear()
        folders[:] = [name for name in folders if not name.startswith(".")]
        if but:
            folders[:] = [name for name in folders if (here / name).resolve() != but.resolve()]
        for path in (here / name for name in names if not name.startswith(".")):
            if path.name.lower().endswith(suffixes):
                found[path] = None
                if os.path.exists(path) and not os.path.isfile(path):  # a pipe may never end
                    refuse(path, "is not a regular file")
            elif whole and path.is_symlink() and not os.path.exists(path):
                refuse(path, "this link leads nowhere, so files may be missing; mend or remove it")
    return {path: found[path] for path in sorted(found)}
