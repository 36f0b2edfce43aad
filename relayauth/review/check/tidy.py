"""The two faults that need no judgement to mend: formatting, and a stale committed schema."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import cedarpy

from relayauth.config.references import has_broken_types
from relayauth.config.text import files_below, read_text, shown
from relayauth.errors import ConfigError, Finding
from relayauth.policy.engine import Engine

SCHEMA_FILE = "schema.cedarschema"


@dataclass(frozen=True, slots=True)
class Mend:
    """A file that `check --fix` rewrites, with its new text and the finding that this mends."""

    path: Path
    text: str
    finding: Finding

    def apply(self) -> None:
        """Rewrite the file in one step, as a running server may be reading it.

        The file keeps its kind of line ends.
        """
        path = self.path.resolve()
        try:
            newline = "\r\n" if b"\r" in path.read_bytes() else "\n"
            with tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as scratch:
                (new := Path(scratch) / "new").write_text(self.text, "utf-8", newline=newline)
                shutil.copymode(path, new)
                os.replace(new, path)
        except OSError as error:
            message = f"cannot be written: {error.strerror}"
            raise ConfigError([Finding(shown(self.path), 0, message)]) from None


def mends(engine: Engine) -> Iterator[Mend]:
    folder = engine.policies.folder
    broken = {finding.file for finding in engine.policies.findings}
    for path in [] if shown(folder) in broken else files_below(folder, ".cedar"):
        if shown(path) not in broken:
            text = read_text(path)
            try:
                formatted = cedarpy.format_policies(text)
            except ValueError:  # the formatter gives up where it might lose a comment
                continue
            yield from _mend(path, text, formatted, "is not formatted")
    if (path := folder / SCHEMA_FILE).is_file() and not has_broken_types(engine.settings):
        current = engine.schema
        yield from _mend(path, read_text(path), current, "does not match the config and the tools")


def _mend(path: Path, text: str, wanted: str, fault: str) -> Iterator[Mend]:
    if text.strip() != wanted.strip():  # the formatter puts a blank line before a lone comment
        pairs = enumerate(zip_longest(text.split("\n"), wanted.split("\n")), 1)
        line = next(number for number, (has, wants) in pairs if has != wants)
        message = f"the file {fault}; run `relayauth check --fix`"
        yield Mend(path, wanted, Finding(shown(path), line, message, warning=True))
