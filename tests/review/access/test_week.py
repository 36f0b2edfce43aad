import asyncio
import json
from datetime import UTC, datetime

import pytest

from tests.review.access.reports import ceilings, names, people, policy_ids, standings, verdicts
from tests.review.access.week import RECORD, serve_a_week


@pytest.mark.slow
async def test_the_planted_answers_are_found(tmp_path, identity_provider, http, command):
    monday = datetime(2025, 1, 13, tzinfo=UTC)
    planted = await serve_a_week(tmp_path, identity_provider, http, monday, calls_a_day=18)
    assert len(list((tmp_path / "logs").glob("*.gz"))) == 3

    async def report(*arguments):
        outcome = await asyncio.to_thread(command, "access", config, *arguments, "--json")
        return json.loads(outcome.out)

    async def who_can(*arguments):
        found = verdicts(await report("--tool", *arguments))
        assert set(found.values()) == {"yes", "no"}
        return sorted(name for name, verdict in found.items() if verdict == "yes")

    config, denied = tmp_path / "relayauth.yaml", planted["denied"]
    flags = ("--subject", denied["who"], "--at", denied["when"], "--json")
    (call,) = json.loads((await asyncio.to_thread(command, "explain", config, *flags)).out)["calls"]
    assert (call["policies"], call["would_take"]) == ([denied["policy"]], ["a fresh sign-in"])

    flags = ("--resource", f"Ticket::{RECORD}", "--outcome", "allow", "--json")
    events = map(json.loads, command("audit", config, *flags).out.splitlines())
    assert sorted({event["subject_name"] for event in events}) == planted["record"]["seen_by"]

    assert await who_can("refund") == planted["can_refund"]
    assert await who_can("refund", "--resource", RECORD) == planted["can_refund_the_record"]
    assert await who_can("get_ticket", "--resource", RECORD) == planted["can_refund_the_record"]

    unused = await report("--unused", "--since", "2025-01-13", "--until", "2025-01-20")
    assert standings(unused, "unused") == planted["unused"]
    assert not any(standings(unused, "cannot_tell").values())
    assert ceilings(unused) == planted["max_scopes"]
    grants = unused["tenants"][0]["grants"]
    assert names(grant for grant in grants if not grant["needed"]) == planted["needed_by_nobody"]
    never = set(policy_ids(unused, "never_decided"))
    assert never >= set(planted["never_decided"])
    assert never.isdisjoint(
        {"billing-sees-cards", "daily-refunds", "managers-approve-refunds", "tickets-of-my-teams"}
    )
    for name, person in people(unused).items():
        calls = {tool: cell["calls"] for tool, cell in person["tools"].items() if cell["calls"]}
        assert calls == planted["calls"][name]
    coverage = unused["coverage"]
    assert (coverage["days"], coverage["days_without_a_line"], coverage["hours"]) == (7, 1, 168)
    assert coverage["longest_gaps"][0] == {
        "from": "2025-01-17T17:00:00Z",
        "until": "2025-01-19T10:00:00Z",
        "hours": 41,
    }
    assert coverage["not_decided_again"] == coverage["other_policy_versions"] == {}
