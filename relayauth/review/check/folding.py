"""Many findings that differ in one word, as one."""

from collections import defaultdict
from dataclasses import replace

from relayauth.errors import Finding

_MOST_APART = 3


def folded(findings: list[Finding]) -> list[Finding]:
    """Each one's word is kept, with its line. Errors on different lines stay apart."""
    groups: dict[tuple[object, ...], list[tuple[Finding, str]]] = defaultdict(list)
    for one in findings:
        words, place = one.message.split(" "), (one.file, None if one.warning else one.line)
        for at, word in enumerate(words):
            groups[*place, tuple(words[:at]), tuple(words[at + 1 :])].append((one, word))
    left, made = set(findings), []
    for group in sorted(groups.values(), key=len, reverse=True):
        members = [(one, word) for one, word in group if one in left]
        if len(members) > _MOST_APART:
            left.difference_update(one for one, _ in members)
            first, others = members[0][0], members[1:]
            names = (
                word.rstrip(",:;") + (f" (line {one.line})" if one.line != first.line else "")
                for one, word in others
            )
            more = f"; likewise {len(others)} more: {', '.join(names)}"
            made.append(replace(first, message=first.message + more))
    return sorted([*left, *made])
