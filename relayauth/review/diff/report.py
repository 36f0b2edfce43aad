"""The outcome of `relayauth diff` as text, Markdown and JSON."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from relayauth.errors import printable
from relayauth.policy.plans.words import counted
from relayauth.review.callers import caller_in_words
from relayauth.review.diff.changes import Change, Difference
from relayauth.review.diff.replay import Replay

_OTHER = "Other settings that changed (no proof covers them; review them yourself)"
_UNFINISHED = "Undecided (these may hide a change)"

Facts = Iterable[tuple[str, str]]
"""The lines that describe a change, each as a label and a text."""
Item = tuple[str, Facts]


def _sections(
    difference: Difference, replay: Replay | None
) -> Iterator[tuple[str, Sequence[Item]]]:
    recorded = sorted(replay.changes, key=lambda change: -(change.calls or 0)) if replay else []
    for widens, word in ((True, "allowed"), (False, "denied")):
        for title, changes in (("Newly", difference.changes), ("Recorded calls, newly", recorded)):
            if items := [
                (title_of(change), facts_of(change))
                for change in changes
                if change.widens == widens
            ]:
                yield f"{title} {word} ({len(items)})", items
    for title, names in ((_OTHER, difference.settings), (_UNFINISHED, difference.unfinished)):
        if names:
            yield title, [(name, ()) for name in names]


def facts_of(change: Change, labels: Sequence[str] = ("before", "after")) -> Facts:
    """The request, and as many of its answers as there are labels."""
    request = change.request
    without_a_token = "" if request.has_token else "; no token, over AuthZEN"
    yield "caller", caller_in_words(request.caller) + without_a_token
    if request.arguments is not None:
        confirmed = ", confirmed" if request.confirmed else ""
        approved = f", with {counted(request.approvals, 'approval')}" if request.approvals else ""
        yield "call", json.dumps(request.arguments, ensure_ascii=False) + confirmed + approved
    if request.requester is not None:
        yield "made by", request.requester
    if request.row is not None:
        yield "row", json.dumps(request.row, ensure_ascii=False)
    if request.entities:
        yield "with", json.dumps(request.entities, ensure_ascii=False)
    if request.history:
        yield "history", json.dumps(request.history, ensure_ascii=False)
    if request.time:
        yield "at", request.time
    for label, answer in zip(labels, (change.before, change.after), strict=False):
        policies = ", ".join(policy.id for policy in answer.policies)
        yield label, f"{answer} [{policies}]" if policies else str(answer)
    if change.note:
        yield "note", change.note


def title_of(change: Change) -> str:
    request = change.request
    thing = ".".join(filter(None, (request.entity, request.field)))
    title = f"{request.action} {thing}".strip()
    return f"{title} ({counted(change.calls, 'call')})" if change.calls else title


def _closing(difference: Difference, replay: Replay | None) -> Iterator[str]:
    compared = f"Compared {counted(difference.actions, 'action')}."
    if difference.changes:
        yield f"{compared} Each example was decided on both sides."
    if not difference.proved:
        yield "Not proved: more may differ than is shown."
    elif difference.changes:
        yield "Proved: no other changed policy or setting makes a difference."
    else:
        yield f"No difference was found. {compared} Proved: both sides allow the same requests."
    if difference.proved:
        yield "A proof covers the policies and the config, not the tools' code."
    if replay:
        yield f"Replayed {counted(replay.replayed, 'recorded call')}."
        if replay.incomplete:
            yield (
                f"{counted(replay.incomplete, 'call')} could not be replayed: "
                "the log lacks an argument, a claim, an entity or a history "
                "that the new policies read."
            )
        if replay.unreadable:
            yield f"Skipped {counted(replay.unreadable, 'line')} that could not be read."


def as_text(difference: Difference, replay: Replay | None) -> Iterator[str]:
    for title, items in _sections(difference, replay):
        yield title
        for name, facts in items:
            yield from (f"  {name}", *(f"    {label:<8}{text}" for label, text in facts))
        yield ""
    for name, lines in difference.snapshots.items():
        yield from (f"The snapshot of {name}", *lines, "")
    yield from _closing(difference, replay)


def as_markdown(difference: Difference, replay: Replay | None) -> Iterator[str]:
    for title, items in _sections(difference, replay):
        yield from (f"### {title}", "")
        for name, facts in items:
            yield f"- {_code(name)}"
            yield from (f"  - {label}: {_code(text)}" for label, text in facts)
        yield ""
    for name, lines in difference.snapshots.items():  # indented, and so a block of code
        yield from (
            f"### The snapshot of {_code(name)}",
            "",
            *(f"    {line}" for line in lines),
            "",
        )
    yield " ".join(_closing(difference, replay))


def _code(text: str) -> str:
    """A code span that nothing in the text can end, so that no value becomes markup."""
    text = printable(text)
    fence = "`" * (max(map(len, re.findall("`+", text)), default=0) + 1)
    return f"{fence} {text} {fence}" if "`" in text else f"`{text}`"


def as_json(difference: Difference, replay: Replay | None) -> dict[str, Any]:
    def by_direction(changes: list[Change]) -> dict[str, Any]:
        return {
            "newly_allowed": [change.as_json() for change in changes if change.widens],
            "newly_denied": [change.as_json() for change in changes if not change.widens],
        }

    recorded = None
    if replay:
        counts = {key: getattr(replay, key) for key in ("replayed", "incomplete", "unreadable")}
        recorded = by_direction(replay.changes) | counts
    return by_direction(difference.changes) | {
        "other_settings": difference.settings,
        "unfinished": difference.unfinished,
        "snapshots": difference.snapshots,
        "proved": difference.proved,
        "searched": {"actions": difference.actions, "searches": difference.searches},
        "audit": recorded,
    }
