"""Which events a question is about."""

from collections.abc import Mapping
from dataclasses import dataclass

from relayauth.audit.heading import Heading
from relayauth.audit.people import PersonSearch
from relayauth.audit.period import Period
from relayauth.audit.records import RecordSearch


@dataclass(frozen=True, slots=True)
class EventFilter:
    """The conditions that `relayauth audit` puts on events. An event must meet all of them."""

    equal: Mapping[str, str]
    """Fields of the heading, each with the value that it must have."""
    period: Period
    policy: str | None
    person: PersonSearch | None
    record: RecordSearch | None

    def includes(self, heading: Heading) -> bool:
        # The person comes first, to learn names from every line. The record comes last, so that it
        # counts as unsure only the results which the question is about.
        if self.person and not self.person.meets(heading):
            return False
        for field, value in self.equal.items():
            if getattr(heading, field) != value:
                return False
        if self.policy is not None and self.policy not in heading.policies:
            return False
        if not self.period.includes(heading.time):
            return False
        return self.record is None or self.record.meets(heading)
