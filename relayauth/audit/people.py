"""Whom an operator means by a text that may be a subject or a person's name."""

import unicodedata
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from relayauth.audit.heading import Heading

_MOST_NAMED = 10
_MOST_SIMILAR = 5
_TYPED_BY_AN_OPERATOR = ("revocation", "history")
"""The subject of these events is whatever a command was given, so it shows nobody to exist."""


class Person(NamedTuple):
    tenant: str | None
    subject: str

    def __str__(self) -> str:
        return f"{self.tenant}/{self.subject}"


class PersonSearch:
    """Finds who has a given subject or name, from the audit lines that it is shown.

    A subject is compared exactly, and a name without regard to case. A subject comes first, since
    people may choose their own names. With `may_have_tenant`, `acme/emea-1` is a subject too.
    """

    def __init__(
        self, text: str, tenant: str | None = None, *, may_have_tenant: bool = True
    ) -> None:
        self.text = text
        self.tenant = tenant
        self._may_have_tenant = may_have_tenant
        self._folded = _folded(text)
        self._prefix, _, self._rest = text.partition("/")
        self._folded_rest = _folded(self._rest)
        self.is_a_subject = False
        self.named: dict[Person, str] = {}
        """The people who have had the name, each with its spelling in the log."""
        self.similar: dict[Person, str | None] = {}
        """A few whose name has the text in it, or whose subject differs from it only in case."""

    def look_through(self, headings: Iterable[Heading]) -> None:
        """Learn who has the name from these lines. Stop early if the text is a subject."""
        for heading in headings:
            self.meets(heading)
            if self.is_a_subject:
                return

    def meets(self, heading: Heading) -> bool:
        """Takes note of a line, and says whether it is about someone who is meant."""
        subject, tenant, name = heading.subject, heading.tenant, heading.subject_name
        if subject is None or (self.tenant is not None and tenant != self.tenant):
            return False
        has_prefix = tenant == self._prefix and self._rest != ""
        if subject == self.text or (has_prefix and self._may_have_tenant and subject == self._rest):
            if not self.is_a_subject and _shows_a_caller(heading):
                self.is_a_subject = True
            return True
        wanted = self._folded_rest if has_prefix else self._folded
        folded = _folded(name) if name else ""
        if name and folded == wanted:
            self.named[Person(tenant, subject)] = name
        elif wanted in folded or subject.casefold() == wanted:
            self._note_as_similar(Person(tenant, subject), heading)
        return not self.is_a_subject and (tenant, subject) in self.named

    def notes(self, *, was_looked_up: bool = True) -> Iterator[str]:
        """Yield sentences that tell the operator whom the text was taken to mean."""
        text, count = f'"{self.text}"', len(self.named)
        named = ", ".join(map(str, list(self.named)[:_MOST_NAMED]))
        named += f" and {count - _MOST_NAMED} more" if count > _MOST_NAMED else ""
        if self.is_a_subject:
            if named:
                yield f"{text} is taken as a subject; it is also the name of {named}"
        elif count > 1:
            yield f"{text} is the name of {count} subjects, and all are included: {named}"
        elif named:
            yield f"{text} is the name of {named}"
        else:
            similar = ", ".join(with_name(*entry) for entry in self.similar.items())
            hint = f"; did you mean {similar}?" if similar else ""
            yield f"the log shows no caller with the subject or name {text}{hint}"
        if named and not was_looked_up:
            yield "a pipe is read only once, so lines before the first with that name are left out"

    def _note_as_similar(self, person: Person, heading: Heading) -> None:
        has_room = len(self.similar) < _MOST_SIMILAR or person in self.similar
        if has_room and _shows_a_caller(heading):
            self.similar[person] = heading.subject_name or self.similar.get(person)


def _shows_a_caller(heading: Heading) -> bool:
    return heading.event not in _TYPED_BY_AN_OPERATOR and heading.outcome != "rejected"


def _folded(name: str) -> str:
    """Return a name in the form in which names are compared, without case or outer spaces.

    An accent may be typed as one character or as two.
    """
    return (name if name.isascii() else unicodedata.normalize("NFKC", name)).strip().casefold()


def with_name(person: object, name: str | None) -> str:
    return f"{person} ({name})" if name else str(person)
