"""The sentences that the text and the page of `relayauth access --unused` have in common."""

from collections.abc import Iterator
from typing import Any

from relayauth.policy.plans.words import counted, listed
from relayauth.review.access.unused.grants import Privilege


def grant_in_words(grant: dict[str, Any]) -> str:
    """Name a grant of the report, with what implies it and what must be kept in its place."""
    words = str(Privilege(**{field: grant[field] for field in Privilege._fields if field in grant}))
    if through := grant.get("only_through"):
        words += f" (only implied by {listed(through)})"
    if instead := grant.get("keep_instead"):
        *others, last = instead  # all are named, since each would be lost
        kept = f"{', '.join(others)} and {last}" if others else last
        words += f" (keep {kept}, which it implies)"
    return words


def by_reason(grants: list[dict[str, Any]]) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for grant in grants:
        found.setdefault(grant["why"], []).append(grant_in_words(grant))
    return found


def needed_by_nobody(tenant: dict[str, Any]) -> list[dict[str, Any]]:
    return [grant for grant in tenant["grants"] if grant["unused"] == grant["holders"]]


def time_in_words(time: str) -> str:
    return f"{time[:10]} {time[11:16]} UTC"


def coverage_in_words(report: dict[str, Any]) -> Iterator[str]:
    coverage = report["coverage"]
    first, last = time_in_words(coverage["first_line"]), time_in_words(coverage["last_line"])
    amount = f"{counted(coverage['lines'], 'line')} in {counted(len(report['files']), 'file')}"
    yield f"The log has {amount} for this period, from {first} to {last}."
    if coverage["hours_without_a_line"]:
        days = f"{coverage['days_without_a_line']:,} of {counted(coverage['days'], 'day')}"
        hours = f"{coverage['hours_without_a_line']:,} of {counted(coverage['hours'], 'hour')}"
        gap = coverage["longest_gaps"][0]
        longest = f"{counted(gap['hours'], 'hour')} from {time_in_words(gap['from'])}"
        yield f"It has no line on {days}, and in {hours}. The longest gap is {longest}."
    else:
        yield "Every hour of the period has a line."
    undecided = coverage["not_decided_again"]
    decided = coverage["decided_again"]
    total = counted(decided + sum(undecided.values()), "line")
    yield f"Of {total} that allowed something, {decided:,} could be decided again."
    for why, count in undecided.items():
        yield f"{counted(count, 'line')} could not, since {why}."
    if count := coverage["unreadable_lines"]:
        yield f"{counted(count, 'line')} could not be read. What was needed there is not counted."
    if versions := coverage["other_policy_versions"]:
        amount = counted(sum(versions.values()), "line")
        yield (
            f"Other policies than today's ({coverage['policy_version']}) were in force for "
            f"{amount}: {listed(versions, 'and')}. What is needed is judged by today's."
        )
