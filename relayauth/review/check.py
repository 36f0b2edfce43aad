"""Every fault and warning of a configuration."""

import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from relayauth.errors import Finding
from relayauth.review.lint import warnings_of
from relayauth.review.served import Served
from relayauth.review.tidy import Mend, mends
from relayauth.review.words import counted


@dataclass(frozen=True, slots=True)
class Check:
    findings: list[Finding]
    mends: list[Mend]
    summary: str

    @property
    def errors(self) -> int:
        return sum(not finding.warning for finding in self.findings)

    def as_json(self) -> dict[str, Any]:
        return {
            "errors": self.errors,
            "warnings": len(self.findings) - self.errors,
            "findings": [asdict(finding) for finding in self.findings],
        }

    def as_github(self) -> Iterator[str]:
        """Workflow commands, whose paths GitHub reads from the root of the checkout."""
        root = os.environ.get("GITHUB_WORKSPACE", ".")
        for finding in self.findings:
            file = _escaped(Path(os.path.relpath(finding.file, root)).as_posix())
            place = f"file={file.replace(':', '%3A').replace(',', '%2C')},line={finding.line or 1}"
            level = "warning" if finding.warning else "error"
            yield f"::{level} {place}::{_escaped(finding.message)}"


def check(served: Served | None, findings: list[Finding]) -> Check:
    """`findings` are those that serving would report."""
    found, mendable, scope = list(findings), list[Mend](), ""
    if served:
        sound = all(finding.warning for finding in findings)
        mendable = list(mends(served.engine))
        found += [*warnings_of(served, sound=sound), *(mend.finding for mend in mendable)]
        policies = counted(len(served.engine.policies.policies), "policy", "policies")
        scope = f"{policies}, {counted(len(served.actions), 'action')}: "
    found = sorted(set(found))
    warnings = sum(finding.warning for finding in found)
    summary = f"{scope}{counted(len(found) - warnings, 'error')}, {counted(warnings, 'warning')}"
    return Check(found, mendable, summary)


def _escaped(text: str) -> str:
    return text.replace("%", "%25").replace("\r", "%0D").replace("\n", "%0A")
