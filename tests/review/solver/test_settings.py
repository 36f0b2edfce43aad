"""Random settings and policies, with each proof held to the engine on whole calls and results.

Two tests joined by `&&` and held against `false` show any link between them that only the solver
believes in. No fact here is unknown, since a proof does not cover those. SEEDS=N runs more.
"""

import os
import random
from collections import Counter

import pytest

from relayauth.access.reading import JsonArguments
from relayauth.caller import Caller
from relayauth.config.settings import Settings
from relayauth.policy.cedar.files import Policies, parse_policies
from relayauth.policy.engine import Engine
from relayauth.policy.results.layout import Layout
from relayauth.review.callers import in_force
from relayauth.review.diff.compare import compare
from relayauth.review.project import Project, simulate
from relayauth.review.test.invariants import faults_of
from tests.harness import RESOURCE
from tests.servers import tool_of

pytestmark = pytest.mark.slow

SEEDS = 30 * int(os.environ.get("SEEDS", "1"))
TEXT, SOURCE = {"type": "string"}, {"source": {"function": "a:b"}}
OBJECT = {"type": "object", "properties": {"n": {"type": "integer"}}, "required": ["n"]}
ARGUMENTS = {"doc": TEXT, "docs": {"type": "array", "items": TEXT}, "to": TEXT, "o": OBJECT}
SCHEMA = {"properties": ARGUMENTS, "required": list(ARGUMENTS)}
ACT = tool_of("act", SCHEMA)

OF_BOTH = [
    *(
        f"{who} in {what}"
        for who in ("principal", "resource")
        for what in (
            'Role::"dev"',
            'Role::"admin"',
            'Group::"g"',
            'Group::"h"',
            "principal.teams.read",
            "resource.team",
            "principal.tenant",
        )
    ),
    *(
        f"{who} in {what}"
        for who in ("resource", "resource.project")
        for what in ('Project::"p"', "principal.projects.read")
    ),
    'resource.team in Group::"h"',
    'Group::"g" in Group::"h"',
    'resource.team == Group::"g"',
    'principal.teams.read.contains(Group::"g")',
    "resource.owner == principal",
    "resource in principal",
    "resource.project.tenant == principal.tenant",
    "resource.project.open",
    'Project::"p".open',
]
OF_CALLS = [
    "context.input.to.tenant == principal.tenant",
    "context.input.to.open",
    "context.input.to == resource.project",
    'context.input.to in Project::"p"',
    "resource in context.input.to",
    "context.input.o == {n: 1}",
    "context.input.o.n == 1",
    'resource == Doc::"d"',
    'context.input.doc == "d"',
    'context.input.docs.contains("d")',
]
CHOICES = {
    "roles": [{"admin": ["dev"], "dev": []}, {"admin": [], "dev": []}],
    "nested": [{}, {"Group": {"attributes": {"up": "Group?"}, "parents": ["up"], **SOURCE}}],
    "parents": [["project"], ["project", "team"], ["project", "owner"], ["team"]],
    "source": [SOURCE, SOURCE, {}],
    "resource": [{"entity": "Doc", "argument": one} for one in ("doc", "doc", "docs")],
    "rows": [["Doc"], ["Doc", {"entity": "Note", "at": "notes"}], []],
    "outer": [["secret"], ["secret"], []],
    "inner": [["secret"], []],
}


def condition(dice, action):
    tests = OF_BOTH + OF_CALLS * 2 * (action == "act")
    return " && ".join(f"{dice.choice(['', '!'])}({one})" for one in dice.sample(tests, 2))


def rule(effect, action, test):
    scope = f'principal, action == Action::"{action}", resource is Doc'
    return f"{effect} ({scope}) when {{ {test} }};"


def project(side, more=""):
    """None if it would not be served."""

    async def validate(name, arguments):
        return JsonArguments(arguments)

    held = {"teams": "Group", "projects": "Project"}
    of_a_project = {"tenant": "Tenant", "open": "Bool", "up": "Project?"}
    of_a_doc = {"project": "Project", "team": "Group", "owner": "User"}
    config = {
        "resource": RESOURCE,
        "tenants": {"acme": {"issuer": "https://a.example"}},
        "principal": {
            "roles": side["roles"],
            "entitlements": {n: {"entity": e, "permissions": ["read"]} for n, e in held.items()},
        },
        "entities": side["nested"]
        | {
            "Project": {"attributes": of_a_project, "parents": ["up"], **SOURCE},
            "Doc": {
                "attributes": of_a_doc,
                "parents": side["parents"],
                "guarded": side["outer"],
                **side["source"],
            },
            "Note": {"guarded": side["inner"]},
        },
        "tools": {
            "act": {
                "resource": side["resource"],
                "entities": {"to": "Project"},
                "rows": side["rows"],
            }
        },
    }
    others = f'action == Action::"{side["action"]}" && resource is Doc'
    text = rule(side["effect"], side["action"], side["test"])
    text += f"permit (principal, action, resource) unless {{ {others} && {str(side['effect'] == 'permit').lower()} }};"
    policies = Policies(None, tuple(parse_policies(text + more, "f", "f")), (), "v")
    engine = Engine(Settings.model_validate(config), policies, [ACT], "test")
    is_served = all(one.warning for one in engine.findings)
    return Project(engine, {"act": ACT}, {"act": SCHEMA}, validate) if is_served else None


def request(dice):
    def some(*values):
        return frozenset(one for one in values if dice.random() < 0.5)

    def doc(id_):
        owner = f"acme/{pick('ab')}"
        return {"id": id_, "project": pick("pq"), "team": pick("gh"), "owner": owner}

    pick, read = dice.choice, frozenset({"read"})
    held = {"teams": dict.fromkeys(some(*"gh"), read), "projects": dict.fromkeys(some(*"pq"), read)}
    caller = Caller(
        tenant="acme",
        subject="a",
        roles=some("admin", "dev"),
        groups=some(*"gh"),
        entitlements=held,
    )
    projects = [("p", "acme", None), ("q", "acme", pick([None, "p"])), ("x", "globex", None)]
    given = {
        "Group": [{"id": "g", "up": pick([None, "h"])}, {"id": "h"}],
        "Project": [
            {"id": id_, "tenant": tenant, "up": up, "open": pick([True, False])}
            for id_, tenant, up in projects
        ],
        "Doc": [doc("d"), doc("e")],
    }
    arguments = {"doc": pick("de"), "docs": list(pick(["d", "e", "de"])), "to": pick("ppqqx")}
    arguments["o"] = {"n": pick([1, 2])} | pick([{}, {}, {"more": 1}])
    return caller, given, arguments, doc("r") | {"secret": 1, "notes": [{"id": "n", "secret": 1}]}


def gets(served, caller, given, arguments, row):
    """The call, and the parts of its result."""
    ask = simulate(served, in_force(caller, served.settings), given)
    if not ask.call("act", arguments).allowed:
        return set()
    rows = ask.result(served.actions["act"], [row], Layout()).value
    notes = [note for one in rows for note in one["notes"]]
    return {
        "call",
        *(key for one in rows for key in one),
        *(f"note {key}" for one in notes for key in one),
    }


def some_side(dice):
    side = {key: dice.choice(values) for key, values in CHOICES.items()}
    action = dice.choice(["act", "act", "row:view", "field:view"])
    effect = dice.choice(["permit", "forbid"])
    return side | {"action": action, "effect": effect, "test": condition(dice, action)}


def directions(dice, old, new):
    """True if some request gains, and False if some request loses."""
    shown = set()
    for asked in (request(dice) for _ in range(60)):
        before, after = gets(old, *asked), gets(new, *asked)
        shown |= {on for on, more in ((True, after - before), (False, before - after)) if more}
    return shown


def test_no_change_that_the_engine_shows_is_proved_away():
    seen = Counter()
    for seed in range(SEEDS):
        dice, served = random.Random(seed), [None]
        while not all(served):
            old, key = some_side(dice), dice.choice([*CHOICES, *["test"] * 16])
            simpler = ["false", "false", *old["test"].split(" && ")]
            new = old | {key: dice.choice(CHOICES.get(key, simpler))}
            served = [project(old), project(new)] if old != new else [None]
        difference = compare(*served, seconds=60)
        found = {one.widens for one in difference.changes}
        seen[len(found) if difference.proved else "not proved"] += 1
        if difference.proved:
            assert directions(dice, *served) <= found, (seed, old, new)
    print(f"pairs by the number of directions in which they differ: {seen}")
    assert seen[0] and seen[1] > seen["not proved"]


def test_no_invariant_that_a_request_breaks_is_proved():
    """Each keeps one of the policy's two tests, or its opposite, so that many do hold."""
    proved = 0
    for seed in range(SEEDS):
        dice, served = random.Random(seed), [None]
        while not all(served):
            side = some_side(dice)
            kept = dice.choice(["", "!"]) + f"({dice.choice(side['test'].split(' && '))})"
            other = condition(dice, side["action"]).partition(" && ")[0]
            never = rule("forbid", side["action"], f"{kept} && {other}")
            served = [project(side), project(side, never)]
        (forbid,) = parse_policies(f'@id("the invariant") {never}', "f", "f")
        if not faults_of(served[0], forbid, 60):
            proved += 1
            assert not directions(dice, *served), (seed, side, never)
    print(f"{proved} of {SEEDS} invariants proved")
    assert SEEDS / 10 < proved < SEEDS * 9 / 10
