"""An id that is built from parts, as `{owner}/{repo}` is."""

import re
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class IdTemplate:
    """The form of an id that is built from parts: the fixed texts around those parts."""

    texts: tuple[str, ...] = ("", "")
    """The fixed texts before, between and after the parts. By default the id is its one part."""

    @property
    def separators(self) -> tuple[str, ...]:
        return self.texts[1:-1]

    def join(self, parts: Sequence[str]) -> str:
        after = zip(parts, self.texts[1:], strict=True)
        return self.texts[0] + "".join(part + text for part, text in after)

    def split(self, id_: str) -> list[str] | None:
        """The parts that `join` made the id of; None if it is not of this form."""
        if len(self.texts) == 1:
            return [] if id_ == self.texts[0] else None
        first, last = self.texts[0], self.texts[-1]
        if not (id_.startswith(first) and id_[len(first) :].endswith(last)):
            return None
        parts, rest = [], id_[len(first) : len(id_) - len(last)]
        for separator in self.separators:
            part, found, rest = rest.partition(separator)
            if not found:
                return None
            parts.append(part)
        return [*parts, rest]

    def margins(self, index: int, separator: str) -> tuple[str, str]:
        """The fixed text on each side of a part in which a separator could begin or end.

        With the separator `::`, the part `a:` would move the place where that begins.
        """
        before, after, reach = self.texts[index], self.texts[index + 1], len(separator) - 1
        return before[max(len(before) - reach, 0) :], after[:reach]

    def separator_in(self, index: int, part: str) -> str | None:
        """A separator that this part would add, so that two sets of parts could give one id."""
        for separator in self.separators:
            if separator in part.join(self.margins(index, separator)):
                return separator
        return None


def parse_id_template(text: str) -> tuple[IdTemplate, list[str]]:
    """The template, and the names of its parts."""
    pieces = re.split(r"\{([^{}]+)\}", text)
    return IdTemplate(tuple(pieces[::2])), pieces[1::2]
