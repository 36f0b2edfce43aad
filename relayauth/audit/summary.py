"""Counts of audit events."""

from collections import Counter
from typing import Any

from relayauth.audit.heading import Heading

_MOST_LISTED = 10


class Summary:
    """Counts by event and outcome, the most refused tools and callers, failures, and rows."""

    def __init__(self) -> None:
        self._outcomes: Counter[tuple[str, str | None]] = Counter()
        self._refused_tools: Counter[str] = Counter()
        self._refused_callers: Counter[str] = Counter()
        self._failed_tools: Counter[str] = Counter()
        self._names: dict[str, str] = {}
        self._kept = self._dropped = 0

    def add(self, heading: Heading) -> None:
        event, outcome = heading.event, heading.outcome
        self._outcomes[event, outcome] += 1
        self._kept += heading.rows_kept
        self._dropped += heading.rows_dropped
        if event == "call" and outcome != "allow":
            caller = f"{heading.tenant}/{heading.subject}"
            self._refused_tools[str(heading.tool)] += 1
            self._refused_callers[caller] += 1
            if heading.subject_name:
                self._names[caller] = heading.subject_name
        elif event == "result" and outcome == "failed":
            self._failed_tools[str(heading.tool)] += 1

    def sections(self) -> dict[str, dict[str, int]]:
        events = {f"{event} {outcome}": count for (event, outcome), count in self._outcomes.items()}
        return {
            "events": dict(sorted(events.items())),
            "refused_tools": dict(self._refused_tools.most_common(_MOST_LISTED)),
            "refused_callers": dict(self._refused_callers.most_common(_MOST_LISTED)),
            "failed_tools": dict(self._failed_tools.most_common(_MOST_LISTED)),
            "rows": {"kept": self._kept, "dropped": self._dropped},
        }

    def name_in(self, section: str, key: str) -> str | None:
        """Return the latest name of a refused caller, or None for an item of another section."""
        return self._names.get(key) if section == "refused_callers" else None

    def as_json(self) -> dict[str, Any]:
        sections = self.sections()
        callers = [caller for caller in sections["refused_callers"] if caller in self._names]
        return {**sections, "names": {caller: self._names[caller] for caller in callers}}
