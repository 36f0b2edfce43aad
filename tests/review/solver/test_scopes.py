"""Random scope settings, with the solver's verdict held to the engine's on every token."""

import copy
import os
import random
from itertools import combinations, product

import pytest

from relayauth.access.principal import Principal
from relayauth.access.reading import JsonArguments
from relayauth.caller import Caller
from relayauth.config.settings import Settings
from relayauth.policy.cedar.files import Policies, parse_policies
from relayauth.policy.engine import Engine
from relayauth.review.callers import in_force
from relayauth.review.diff.compare import compare
from relayauth.review.project import Project
from tests.deciding import decide
from tests.harness import RESOURCE
from tests.servers import tool_of

SCOPES = ["a", "b", "c"]
CLAIMED = [frozenset(one) for size in range(5) for one in combinations([*SCOPES, "d"], size)]
ACT = tool_of("act", {"properties": {}})
FORMS = ["true", "{}", "{} || {}", "{} && {}", "{} && !{}", "context.confirmed || {}"]
FORMS += ['["a", "b"].containsAll(context.scopes)']


def change(side, dice):
    def some():
        return dice.sample(SCOPES, dice.choice([0, 1, 1, 2]))

    entry = side["catalog"][dice.choice(SCOPES)]
    match dice.randrange(6):
        case 0:
            entry["implies"] = some()
        case 1:
            entry["confirm"] = not entry.get("confirm")
        case 2:
            entry["resource_required"] = not entry.get("resource_required")
        case 3:
            side["client"] = {"max_scopes": some() or SCOPES}
        case 4:
            side["gate"] = [some() or ["a"] for _ in range(dice.choice([1, 2]))]
        case 5:
            tests = (f'context.scopes.contains("{one}")' for one in dice.sample(SCOPES, 2))
            side["condition"] = dice.choice(FORMS).format(*tests)


def project(side, more):
    async def validate(name, arguments):
        return JsonArguments(arguments)

    tenant = {"issuer": "https://a.example", "clients": {"x": side["client"], "y": {}}}
    config = {
        "resource": RESOURCE,
        "tenants": {"acme": tenant},
        "scopes": {"catalog": side["catalog"]},
    }
    settings = Settings.model_validate(config | more | {"tools": {"act": {"scopes": side["gate"]}}})
    text = f'permit (principal, action == Action::"act", resource) when {{ {side["condition"]} }};'
    policies = Policies(None, tuple(parse_policies(text, "f", "f")), (), "v")
    return Project(Engine(settings, policies, [ACT], "test"), {"act": ACT}, {"act": {}}, validate)


def answers(served):
    for scopes, client, bound in product(CLAIMED, "xy", (None, ("/bound",))):
        token = Caller(tenant="acme", subject="s", client=client, scopes=scopes, resources=bound)
        caller = in_force(token, served.settings)
        may_lack_a_token = served.settings.decisions and not scopes
        judges = [served, served.without_gates] if may_lack_a_token else [served]
        for one, confirmed in product(judges, (False, True)):
            principal = Principal(one.engine, caller)
            yield decide(principal, one.actions["act"], {}, now=0, confirmed=confirmed).allowed


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"decisions": {"scope": "ask"}}], ids=["tokens", "AuthZEN"])
def test_a_change_of_scope_settings_is_found_or_undecided_and_never_proved_away(more):
    seeds, same, undecided = 25 * int(os.environ.get("SEEDS", "1")), 0, 0
    for seed in range(seeds):
        dice = random.Random(seed)
        old = {
            "catalog": {one: {} for one in SCOPES},
            "client": {},
            "gate": [],
            "condition": "true",
        }
        for _ in range(8):
            change(old, dice)
        change(new := copy.deepcopy(old), dice)
        sides = project(old, more), project(new, more)
        pairs = zip(*map(answers, sides), strict=True)
        expected = {after for before, after in pairs if before != after}
        difference = compare(*sides, seconds=60)
        found = {one.widens for one in difference.changes}
        assert found == expected or (difference.unfinished and found < expected), (seed, old, new)
        same += not (found or difference.unfinished)
        undecided += bool(difference.unfinished)
    print(f"{seeds} pairs: {same} proved the same, {undecided} undecided")
    assert seeds / 10 < same < seeds * 9 / 10
    assert undecided <= seeds / 10
