"""The outcome of `relayauth diff` as text, Markdown and JSON."""

import json
import re
from collections.abc import Iterator
from typing import Any

from relayauth.access.decision import Decision
from relayauth.errors import printable
from relayauth.policy.plans.words import counted
from relayauth.review.callers import caller_in_words
from relayauth.review.diff.changes import Change, Difference, Request
from relayauth.review.diff.replay import Replay

_OTHER = "Other settings that changed (no proof covers them; review them yourself)"
_UNFINISHED = "Undecided (these may hide a change)"


def _sections(difference: Difference, replay: Replay | None) -> list[tuple[str, list[Change]]]:
    found = [("Newly allowed", [one for one in difference.changes if one.widens])]
    recorded = sorted(replay.changes, key=lambda one: -(one.calls or 0)) if replay else []
    found.append(("Recorded calls, newly allowed", [one for one in recorded if one.widens]))
    found.append(("Newly denied", [one for one in difference.changes if not one.widens]))
    found.append(("Recorded calls, newly denied", [one for one in recorded if not one.widens]))
    return [(title, changes) for title, changes in found if changes]


def request_in_words(request: Request) -> Iterator[tuple[str, str]]:
    yield "caller", caller_in_words(request.caller)
    if request.arguments is not None:
        confirmed = ", confirmed" if request.confirmed else ""
        yield "call", json.dumps(request.arguments, ensure_ascii=False) + confirmed
    if request.row is not None:
        yield "row", json.dumps(request.row, ensure_ascii=False)
    if request.entities:
        yield "with", json.dumps(request.entities, ensure_ascii=False)
    if request.time:
        yield "at", request.time


def _facts(change: Change) -> Iterator[tuple[str, str]]:
    yield from request_in_words(change.request)
    yield "before", answer_in_words(change.before)
    yield "after", answer_in_words(change.after)
    if change.note:
        yield "note", change.note


def answer_in_words(answer: Decision) -> str:
    policies = ", ".join(policy.id for policy in answer.policies)
    return f"{answer} [{policies}]" if policies else str(answer)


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
    yield from [
        "A proof covers the policies and the config, not the tools' code."
    ] * difference.proved
    if replay:
        yield f"Replayed {counted(replay.replayed, 'recorded call')}."
        if replay.incomplete:
            yield (
                f"{counted(replay.incomplete, 'call')} could not be replayed: "
                "the log lacks an argument, a claim or an entity that the new policies read."
            )
        if replay.unreadable:
            yield f"Skipped {counted(replay.unreadable, 'line')} that could not be read."


def as_text(difference: Difference, replay: Replay | None) -> Iterator[str]:
    for title, changes in _sections(difference, replay):
        yield f"{title} ({len(changes)})"
        for change in changes:
            yield f"  {title_of(change)}"
            yield from (f"    {label:<8}{text}" for label, text in _facts(change))
        yield ""
    for title, items in ((_OTHER, difference.settings), (_UNFINISHED, difference.unfinished)):
        yield from [title, *(f"  {item}" for item in items), ""] if items else []
    for name, lines in difference.snapshots.items():
        yield from (f"The snapshot of {name}", *lines, "")
    yield from _closing(difference, replay)


def as_markdown(difference: Difference, replay: Replay | None) -> Iterator[str]:
    for title, changes in _sections(difference, replay):
        yield from (f"### {title} ({len(changes)})", "")
        for change in changes:
            yield f"- {_code(title_of(change))}"
            yield from (f"  - {label}: {_code(text)}" for label, text in _facts(change))
        yield ""
    for title, items in ((_OTHER, difference.settings), (_UNFINISHED, difference.unfinished)):
        yield from (
            [f"### {title}", "", *(f"- {_code(item)}" for item in items), ""] if items else []
        )
    for name, lines in difference.snapshots.items():  # indented, and so a block of code
        yield from (f"### The snapshot of {_code(name)}", "", *(f"    {one}" for one in lines), "")
    yield " ".join(_closing(difference, replay))


def _code(text: str) -> str:
    """A code span that nothing in the text can end, so that no value becomes markup."""
    text = printable(text)
    fence = "`" * (max(map(len, re.findall("`+", text)), default=0) + 1)
    return f"{fence} {text} {fence}" if "`" in text else f"`{text}`"


def as_json(difference: Difference, replay: Replay | None) -> dict[str, Any]:
    def by_direction(changes: list[Change]) -> dict[str, Any]:
        return {
            "newly_allowed": [one.as_json() for one in changes if one.widens],
            "newly_denied": [one.as_json() for one in changes if not one.widens],
        }

    recorded = None
    if replay:
        recorded = by_direction(replay.changes) | {
            "replayed": replay.replayed,
            "incomplete": replay.incomplete,
            "unreadable": replay.unreadable,
        }
    return by_direction(difference.changes) | {
        "other_settings": difference.settings,
        "unfinished": difference.unfinished,
        "snapshots": difference.snapshots,
        "proved": difference.proved,
        "searched": {"actions": difference.actions, "searches": difference.searches},
        "audit": recorded,
    }
