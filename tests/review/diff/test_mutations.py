"""The example's policies, mutated. A grid of requests, put to Cedar one by one, tells which
mutants change a decision; it shares nothing with the solver, which must find each of those."""

import random
import re
from dataclasses import replace
from itertools import product

import pytest
from cedarpy.pst import FrozenMap

from relayauth.access.principal import Principal
from relayauth.access.reading import JsonArguments
from relayauth.core.cedar import ask_cedar
from relayauth.core.request import Reading
from relayauth.core.unknowns import NO_OPEN_TESTS
from relayauth.core.values import Entity
from relayauth.identity.claims import TokenClaims, map_claims
from relayauth.loading.offline import load_for_review
from relayauth.policy.cedar.files import parse_policies
from relayauth.policy.engine import Engine
from relayauth.review.diff.compare import compare
from relayauth.review.entities import fetch_from
from relayauth.review.project import Simulation
from tests.harness import ROOT

SWAPS = [
    ("==(?! Action)", ["!=", "<", "<=", ">", ">="]),
    ("&&", ["||"]),
    (r"\bwhen\b", ["unless"]),
    (r"\bunless\b", ["when"]),
    (r"\bpermit\b", ["forbid"]),
    (r"\bforbid\b", ["permit"]),
    (r"\b2[23]\b(?= })", ["21", "22", "23", "24"]),
    ('(?<=Role::)"[a-z]+"', ['"viewer"', '"developer"', '"admin"']),
    (r"\.(read|write)\b", [".read", ".write"]),
    ('"(production|contact|firewall:production)"', ['"staging"', '"firewall:write"']),
    (r'Action::"[\w:]+"', ['Action::"delete_firewall_rule"', 'Action::"row:view"']),
    (r'Action::"[\w:]+", ', [""]),
    (r'(?<=principal) in Role::"\w+"', [""]),
    (r"\n(when|unless) \{[^}]*\}", [""]),
    (r"(?<=\{ )[^}&]+&& ", [""]),
    (r" &&[^}]+", [" "]),
    (r"(?<=\{ )[^}]+(?= \})", [r"!(\g<0>)", r"!!(\g<0>)", r"true && (\g<0>)"]),
    (r"(?s)\A.*\Z", [""]),
]
ROLES = ([], ["viewer"], ["developer"], ["admin"])
GRANTS = ([], ["read"], ["write"], ["read", "write"])
SCOPES = [f"mcp:access firewall:write {more}" for more in ("", "firewall:production", "staging")]


@pytest.fixture(scope="module")
def served():
    return load_for_review(ROOT / "examples" / "firewall" / "relayauth.yaml")


def edits(policies):
    for index, policy in enumerate(policies):
        for pattern, replacements in SWAPS:
            for match, text in product(re.finditer(pattern, policy.text), replacements):
                if (new := match.expand(text)) != match[0]:
                    yield index, policy.text[: match.start()] + new + policy.text[match.end() :]


def mutant(served, changed):
    """None if the mutated policies do not validate."""
    engine, policies = served.engine, []
    for index, policy in enumerate(engine.policies.policies):
        policies += parse_policies(changed[index], "m", "m") if index in changed else [policy]
    if not all(hasattr(one, "tree") for one in policies):
        return None
    policies = replace(engine.policies, policies=tuple(policies))
    other = Engine(engine.settings, policies, engine.operations, engine.server.id)
    return None if other.findings else replace(served, engine=other)


def decisions(served, actions):
    """Whether each request of the grid is allowed, by action."""
    found = {name: [] for name in actions}
    for roles, grants, scope in product(ROLES, GRANTS, SCOPES):
        claims = {"sub": "s", "roles": roles, "scope": scope}
        claims["entitlements"] = {"applications": {"app": grants}}
        caller = map_claims(served.settings, "acme", TokenClaims(claims, {}, {})).caller
        principal = Principal(served.engine, caller)
        for name in actions:
            found[name] += answers(served, principal, name)
    return found


def answers(served, principal, name):
    row = {"id": 1, "app": "app", "port": 1, "environment": "staging", "source": "10.0.0.1"}
    if name == "delete_firewall_rule":
        for owner in (None, "s", "other"):
            rules = {"FirewallRule": [row | {"tenant": "acme", "owner": owner}]}
            ask = Simulation(served, principal, fetch_from(served.settings, "acme", rules), 0)
            yield ask.call(name, JsonArguments({"rule_id": 1})).allowed
        return
    if name not in served.actions:
        ask = Simulation(served, principal, fetch_from(served.settings, "acme"), 0)
        owned = (row | {"tenant": "acme", "owner": owner} for owner in (None, "s", "other"))
        for each in (*owned, row | {"tenant": "globex"}):
            fields = [None, "contact"] if name == "field:view" else [None]
            yield all(ask.row("FirewallRule", each, f).allowed for f in fields)
        return
    action, adds = served.actions[name], name == "add_firewall_rule"
    ports, places = ((21, 22, 23, 24), ("staging", "production")) if adds else ([1], ["staging"])
    for port, place, confirmed in product(ports, places, (False, True)[: 1 + adds]):
        context = {"input": {"port": port, "environment": place}, "confirmed": confirmed}
        context["input"] = FrozenMap(context["input"])
        context["scopes"] = principal.caller.scopes  # all of which pass the tools' gates
        named = action.declared.resource
        resource = Entity("Application", "app") if named else served.engine.server
        reading = Reading(principal.user, {resource: NO_OPEN_TESTS}, context, {})
        yield next(ask_cedar(action.covering.query(reading, {}))).allowed


def touched(served, other):
    """The actions whose policies are not the very same."""

    def policies(side, name):
        action = side.actions.get(name) or side.engine.row_actions(name, "FirewallRule").described
        return list(action.policies_of("acme"))

    names = [*served.actions, "row:view", "field:view"]
    return [name for name in names if policies(served, name) != policies(other, name)]


@pytest.mark.slow
def test_diff_finds_a_witness_for_every_mutation_that_changes_a_decision(served):
    singles = list(edits(served.engine.policies.policies))
    seeded = random.Random(5)
    mutations = [dict([one]) for one in singles]
    mutations += [dict(seeded.sample(singles, 2)) for _ in range(25)]
    original = decisions(served, [*served.actions, "row:view", "field:view"])
    changing = harmless = 0
    for changed in mutations:
        if (other := mutant(served, changed)) is None:
            continue
        expected = set()
        for name, allowed in decisions(other, touched(served, other)).items():
            pairs = zip(original[name], allowed, strict=True)
            expected |= {(name, after) for before, after in pairs if before != after}
        difference = compare(served, other, seconds=60)
        found = {(one.request.action, one.widens) for one in difference.changes}
        if "row:view" in touched(served, other):  # a row's change is not repeated for its field
            expected, found = (
                {one for one in s if one[0] != "field:view"} for s in (expected, found)
            )
        assert found == expected, changed
        assert not difference.unfinished, changed
        assert not any(one.note for one in difference.changes), changed
        changing, harmless = changing + bool(expected), harmless + (not expected)
    print(f"{changing} mutants change a decision, {harmless} do not")
    assert changing > 100
    assert harmless > 10
