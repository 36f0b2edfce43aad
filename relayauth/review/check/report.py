"""Every fault and warning of a configuration."""

import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from relayauth.errors import Finding
from relayauth.policy.plans.words import counted
from relayauth.review.check.lint import warnings_of
from relayauth.review.check.tidy import Mend, mends
from relayauth.review.project import Project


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


def check(project: Project | None, findings: list[Finding]) -> Check:
    """`findings` are those that serving would report."""
    found, mendable, scope = list(findings), list[Mend](), ""
    if project:
        sound = all(finding.warning for finding in findings)
        mendable = list(mends(project.engine))
        found += [*warnings_of(project, sound=sound), *(mend.finding for mend in mendable)]
        policies = counted(len(project.engine.policies.policies), "policy", "policies")
        scope = f"{policies}, {counted(len(project.actions), 'action')}: "
    found = sorted(set(found))
    warnings = sum(finding.warning for finding in found)
    summary = f"{scope}{counted(len(found) - warnings, 'error')}, {counted(warnings, 'warning')}"
    return Check(found, mendable, summary)


def _escaped(text: str) -> str:
    return text.replace("%", "%25").replace("\r", "%0D").replace("\n", "%0A")
