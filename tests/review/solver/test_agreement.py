"""The solver's verdict, held to Cedar's on every request of a small domain. SEEDS=N runs more."""

import os
import re
from collections import Counter
from dataclasses import replace
from itertools import product
from math import prod
from typing import get_args

import cedarpy
import pytest

from relayauth.access.reading import JsonArguments
from relayauth.config.settings import Settings
from relayauth.core.expression import (
    Binary,
    BinaryOperator,
    Error,
    Expr,
    Unary,
    UnaryOperator,
    Within,
    walk,
)
from relayauth.policy.cedar.files import Policies, parse_policies
from relayauth.policy.cedar.validation import check_policies
from relayauth.policy.engine import Engine
from relayauth.policy.plans.operators import BINARY, UNARY
from relayauth.review.diff.compare import compare
from relayauth.review.project import Project
from relayauth.review.solver import terms
from tests.review.solver import domains as d
from tests.servers import tool_of

SEEDS = int(os.environ.get("SEEDS", "1"))
SETTINGS = Settings.model_validate(d.CONFIG)
OPERATIONS = {"act": tool_of("act", d.SCHEMA), "rows": tool_of("rows", {"properties": {}})}
TEMPLATES = [("act", one) for one in d.OF_CALLS + d.OF_BOTH]
TEMPLATES += [
    ("row:view", one) for one in d.OF_BOTH if SEEDS > 1 or "$owner" in one or "$held" in one
]
OF_LISTS = [one for one in TEMPLATES if "<sets>" in one[1] or "containsAll" in one[1]]


def policy(effect, action, condition):
    return f'{effect} (principal, action == Action::"{action}", resource) when {{ {condition} }};\n'


def project(text):
    async def validate(name, arguments):
        return JsonArguments(arguments)

    policies, operations = tuple(parse_policies(text, "f", "f")), list(OPERATIONS.values())
    assert not list(check_policies(SETTINGS, policies, operations)), text
    engine = Engine(SETTINGS, Policies(None, policies, (), "v"), operations, "test")
    return Project(engine, OPERATIONS, {"act": d.SCHEMA}, validate)


def requests(variables):
    for values in product(*(d.VARIABLES[name][1] for name in variables)):
        given = dict(zip(variables, values, strict=True))
        if not given.get("admin") or given.get("dev", True):
            yield given


def cedar_allows(policies, action, given):
    """With the whole store, and nothing of ours but the rule that an error denies."""
    value = {name: values[0] for name, (_, values) in d.VARIABLES.items()} | given

    def present(*names, prefix=""):
        return {one: value[prefix + one] for one in names if value[prefix + one] is not None}

    def stored(uid, attributes, parents):
        return {
            "uid": uid["__entity"],
            "attrs": attributes,
            "parents": [one["__entity"] for one in parents],
        }

    me, act = d.entity("User", f"acme/{value['subject']}"), d.entity("Action", action)
    memberships = [d.entity("Role", one) for one in ("admin", "dev") if value[one]]
    memberships += [d.entity("Tenant", "acme"), *[d.entity("Group", "g")] * value["group"]]
    claims = present("subject", "client", "level") | {"folders": {"read": value["held"]}}
    store = [stored(me, claims, memberships), stored(act, {}, [d.entity("Action", "tag:tagged")])]
    row = present("owner", "size", "folder", "also")
    store.append(stored(value["doc"], row, [value["folder"], *value["also"]]))
    for name in "abc":
        parents = present("up", "org", prefix=f"{name}_")
        locked = {"locked": value.get(f"{name}_locked", False)}
        store.append(stored(d.entity("Folder", name), parents | locked, parents.values()))
    request = {"principal": me, "action": act, "resource": value["doc"]}
    request = {key: one["__entity"] for key, one in request.items()}
    request["context"] = present("now", "confirmed", "scopes") | {"input": present(*d.INPUTS)}
    result = cedarpy.is_authorized(request, policies, store)
    assert result.decision != cedarpy.Decision.NoDecision, result.diagnostics.errors
    return result.allowed and not result.diagnostics.errors


def answers(text, action, variables):
    policies = cedarpy.PolicySet.from_str(text)
    return [cedar_allows(policies, action, given) for given in requests(variables)]


def verdict(old, new, action, variables):
    """The directions in which the solver finds a difference within the domain."""
    pins = ([d.pin(name, one) for one in d.VARIABLES[name][1]] for name in variables)
    fence = "".join(policy("forbid", action, f"!({' || '.join(one)})") for one in pins)
    difference = compare(project(fence + old), project(fence + new), seconds=60)
    # Whether such a permit overflows depends on what else was loaded, which terms leave open.
    may_be_open = re.search(
        r"(?m)^permit(?=.*(Folder::|\.folder|resource in))(?=.*([-+*] |-\(|\.offset|\.toDate|Since))",
        old + new,
    )
    assert difference.proved or may_be_open, (difference.unfinished, old, new)
    return {one.widens for one in difference.changes} if difference.proved else None


@pytest.mark.slow
@pytest.mark.parametrize(("action", "template"), TEMPLATES)
def test_each_test_is_proved_the_same_as_the_table_of_cedars_answers(action, template):
    """As a forbid too, where an error and false part. One wrong entry must be found."""
    for seed in range(SEEDS * (1 + template.count("<") * ("//" not in template))):
        conditions = d.Conditions(f"{seed} {template}")
        test, variables = conditions.test(template), conditions.variables
        points = [" && ".join(map(d.pin, one, one.values())) for one in requests(variables)]
        as_forbid = policy("permit", action, "true") + policy("forbid", action, test)
        texts = [policy("permit", action, test), as_forbid]
        for text in texts[:1] if "$c_up" in template and SEEDS == 1 else texts:
            allowed = answers(text, action, variables)
            table = [policy("permit", action, one) for one in points]
            same = "".join(one for one, on in zip(table, allowed, strict=True) if on)
            assert verdict(text, same, action, variables) == set(), text
        index = conditions.random.randrange(len(points))
        wrong = same.replace(table[index], "") if allowed[index] else same + table[index]
        assert verdict(text, wrong, action, variables) == {not allowed[index]}, (
            text,
            points[index],
        )


@pytest.mark.parametrize(("action", "template"), OF_LISTS)
def test_a_list_is_judged_alike_when_it_counts_as_long(action, template, monkeypatch):
    monkeypatch.setattr(terms, "_SHORT_LIST", 0)
    monkeypatch.setitem(globals(), "SEEDS", max(SEEDS, 6))
    test_each_test_is_proved_the_same_as_the_table_of_cedars_answers(action, template)


@pytest.mark.parametrize("batch", range(2))
def test_random_policies_differ_where_cedar_says_that_they_do(batch):
    seen = Counter()
    for seed in range(batch, 60 * SEEDS, 2):
        conditions = d.Conditions(seed)
        pick = conditions.random.choice
        action = pick(["act", "act", "row:view"])
        templates = [pick([one for name, one in TEMPLATES if name == action]) for _ in range(2)]
        effects = ["permit", pick(["permit", "forbid"])]
        old = [policy(one, action, conditions.combined(templates)) for one in effects]
        new, index = list(old), pick([0, 1])
        new[index] = policy(effects[index], action, conditions.combined(templates))
        variables = conditions.variables
        if prod(len(d.VARIABLES[name][1]) for name in variables) > min(60 * SEEDS, 400):
            continue
        sides = "".join(old), "".join(new)
        pairs = zip(*(answers(one, action, variables) for one in sides), strict=True)
        expected = {after for before, after in pairs if before != after}
        found = verdict(*sides, action, variables)
        assert found in (expected, None), (seed, *sides)
        seen[found if found is None else len(found)] += 1
    print(f"pairs by the number of directions in which they differ: {seen}")
    assert all(seen[directions] > seen[None] for directions in range(3))


@pytest.mark.parametrize("more", [{}, {"additionalProperties": False}])
def test_a_forbid_on_an_undeclared_argument_counts_unless_the_schema_refuses_it(more):
    anyone = policy("permit", "act", "true")
    sides = map(project, (anyone + policy("forbid", "act", "context.input has force"), anyone))
    difference = compare(
        *(replace(one, schemas={"act": d.SCHEMA | more}) for one in sides), seconds=60
    )
    assert difference.proved
    assert ["force" in one.request.arguments for one in difference.changes] == [True] * (not more)


def test_the_templates_have_every_operator():
    tests = (d.Conditions(seed).test(one) for _, one in TEMPLATES for seed in range(20))
    policies = parse_policies("".join(policy("permit", "act", one) for one in set(tests)), "f", "f")
    nodes = [node for one in policies for node in walk(one.condition)]
    assert set(map(type, nodes)) == set(get_args(Expr)) - {Within, Error}
    used = {node.operator for node in nodes if isinstance(node, Unary | Binary)}
    assert used == {*get_args(UnaryOperator), *get_args(BinaryOperator)} - {"get_tag"}
    assert {*UNARY, *BINARY} == {*used, "get_tag"}
