"""Findings as GitHub's workflow commands, which annotate the lines of a pull request."""

import os
from pathlib import Path

from relayauth.errors import Finding


def annotation(finding: Finding) -> str:
    """The workflow command that annotates the line of a finding.

    GitHub reads the path from the root of the checkout.
    """
    root = os.environ.get("GITHUB_WORKSPACE", ".")
    file = _escaped(Path(os.path.relpath(finding.file, root)).as_posix())
    place = f"file={file.replace(':', '%3A').replace(',', '%2C')},line={finding.line or 1}"
    level = "warning" if finding.warning else "error"
    return f"::{level} {place}::{_escaped(finding.message)}"


def _escaped(text: str) -> str:
    return text.replace("%", "%25").replace("\r", "%0D").replace("\n", "%0A")
