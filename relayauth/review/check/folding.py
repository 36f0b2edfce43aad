"""Many findings that differ in one word, as one."""

from collections import defaultdict
from dataclasses import replace

from relayauth.errors import Finding

_MOST_APART = 3


def folded(findings: list[Finding]) -> list[Finding]:
    """Merge the findings that differ in only one word, where there are many of them.

    Each finding's word is kept, with its line. Errors on different lines stay apart.
    """
    groups: dict[tuple[object, ...], list[tuple[Finding, str]]] = defaultdict(list)
    for finding in findings:
        words, place = (
            finding.message.split(" "),
            (finding.file, None if finding.warning else finding.line),
        )
        for at, word in enumerate(words):
            groups[*place, tuple(words[:at]), tuple(words[at + 1 :])].append((finding, word))
    left, made = set(findings), []
    for group in sorted(groups.values(), key=len, reverse=True):
        members = [(finding, word) for finding, word in group if finding in left]
        if len(members) > _MOST_APART:
            left.difference_update(finding for finding, _ in members)
            first, others = members[0][0], members[1:]
            names = (
                word.rstrip(",:;")
                + (f" (line {finding.line})" if finding.line != first.line else "")
                for finding, word in others
            )
            more = f"; likewise {len(others)} more: {', '.join(names)}"
            made.append(replace(first, message=first.message + more))
    return sorted([*left, *made])
