"""Seeded random stores and policies: loading in part gives Cedar's answer over the whole store."""

import asyncio
import json
import os
import random
from collections import Counter
from functools import partial

import cedarpy
import pytest

from relayauth.access import layers
from relayauth.access.decide import predict
from relayauth.access.loader import Loader, with_ancestors
from relayauth.access.principal import Principal
from relayauth.access.reading import JsonArguments
from relayauth.caller import Caller
from relayauth.config.settings import Settings
from relayauth.policy.cedar.files import Policies, parse_policies
from relayauth.policy.engine import Engine
from relayauth.policy.results.layout import Layout
from relayauth.review.entities import fetch_from
from tests.harness import RESOURCE
from tests.servers import tool_of

pytestmark = pytest.mark.slow

# The last two have a test in an `if` that the answer does not need, and that is not loaded.
SEEDS = [*range(int(os.environ.get("SEEDS", "80"))), 302, 1069]
TYPES = {
    "Group": ({"within": "Set<Group>"}, ["within"]),
    "Folder": (
        {"up": "Folder?", "org": "Org", "locked": "Bool", "readers": "Group", "size": "Long"},
        ["up", "org"],
    ),
    "Doc": (
        {
            "folder": "Folder",
            "also": "Set<Folder>",
            "owner": "User",
            "level": "Long?",
            "next": "Doc?",
        },
        ["folder", "also"],
    ),
}
IDS = {"Group": "ghij", "Folder": "abcde", "Doc": "1234", "Org": "xy", "User": ["acme/u", "acme/v"]}
TEXT, TEXTS = {"type": "string"}, {"type": "array", "items": {"type": "string"}}
OPERATIONS = [
    tool_of("act", {"properties": {"docs": TEXTS, "to": TEXT}, "required": ["docs", "to"]}),
    tool_of("rows", {"properties": {}}),
]
SETTINGS = {
    row_filter: Settings.model_validate(
        {
            "resource": RESOURCE,
            "row_filter": row_filter,
            "tenants": {"acme": {"issuer": "https://a.example"}},
            "principal": {"entitlements": {"folders": {"entity": "Folder", "permissions": "read"}}},
            "entities": {"Org": {}}
            | {
                name: {"attributes": attributes, "parents": parents, "source": {"function": "a:b"}}
                for name, (attributes, parents) in TYPES.items()
            },
            "tools": {
                "act": {
                    "resource": {"entity": "Doc", "argument": "docs"},
                    "entities": {"to": "Folder"},
                },
                "rows": {"rows": "Doc"},
            },
        }
    )
    for row_filter in ("compiled", "cedar")
}


class World:
    def __init__(self, seed, action):
        self.random, self.is_call = random.Random(seed), action == "act"
        self.pick = self.random.choice
        self.rows = {name: [self.row(name, id_) for id_ in IDS[name]] for name in TYPES}
        effects = ["permit"] * self.pick([1, 2, 3]) + ["forbid"] * self.pick([0, 1, 2])
        self.text = "".join(self.policy(effect, action) for effect in effects)

    def row(self, type_, id_):
        row = {"id": id_}
        for name, declared in TYPES[type_][0].items():
            kind = declared.removeprefix("Set<").rstrip(">?")
            choices = {"Bool": [True, False], "Long": [1, 2, 3]}.get(kind) or list(IDS[kind])
            if kind == type_ and name != "next":  # no cycle, which Cedar would refuse
                choices = [one for one in choices if one > id_]
            if declared.startswith("Set"):
                row[name] = [one for one in choices if self.random.random() < 0.3]
            else:
                row[name] = self.pick(choices * 2 + [None] * declared.endswith("?"))
        return row

    def literal(self, type_):
        return f'{type_}::"{self.pick(IDS[type_])}"'

    def folder(self, depth=1):
        choices = ["resource.folder"] * 3 + [
            self.literal("Folder"),
            f"{self.literal('Doc')}.folder",
        ]
        choices += ["context.input.to"] * 2 * self.is_call
        if depth and self.random.random() < 0.15:
            return f"(if {self.test(0)} then {self.folder(0)} else {self.folder(0)})"
        return self.pick(choices)

    def place(self):
        several = f"[{self.literal('Folder')}, {self.folder(0)}]"
        return self.pick(
            [
                self.literal("Org"),
                self.literal("Folder"),
                self.folder(0),
                several,
                "principal.folders.read",
            ]
        )

    def test(self, depth):
        if depth and self.random.random() < 0.6:
            form = self.pick(
                ["({} && {})", "({} || {})", "!({})", "(if {} then {} else {})", "(({}) == ({}))"]
            )
            return form.format(*(self.test(depth - 1) for _ in range(form.count("{}"))))
        folder = self.folder(depth)
        return self.pick(
            [
                f"resource in {self.place()}",
                f"resource is Doc in {self.place()}",
                f"{folder} in {self.place()}",
                f"{folder}.locked",
                f"{folder}.size + 1 > {self.folder(0)}.size",
                f"({folder} has up && {folder}.up.locked)",
                f"({folder} has up && {folder}.up in {self.place()})",
                f"({folder} has up.up && {folder}.up.up.org == {self.literal('Org')})",
                f"{folder}.org == {self.literal('Org')}",
                f"principal in {folder}.readers",
                f"principal in {self.literal('Group')}",
                f"{folder}.readers in {self.literal('Group')}",
                f"resource.also.contains({folder})",
                "resource.owner == principal",
                "(resource has level && resource.level > 1)",
                f"(resource has next && resource.next in {self.place()})",
                "(resource has next.level && resource.next.level > 1)",
                'context.scopes.contains("a")',
            ]
        )

    def policy(self, effect, action):
        principal = self.pick(["principal"] * 4 + [f"principal in {self.literal('Group')}"])
        resource = self.pick(
            ["resource"] * 4 + [f"resource in {self.literal(one)}" for one in ("Org", "Folder")]
        )
        clause = f"{self.pick(['when', 'when', 'unless'])} {{ {self.test(2)} }}"
        return f'{effect} ({principal}, action == Action::"{action}", {resource}) {clause};\n'

    def caller(self):
        def some(items):
            return frozenset(one for one in items if self.random.random() < 0.35)

        held = {"folders": {id_: frozenset({"read"}) for id_ in sorted(some(IDS["Folder"]))}}
        return Caller(
            tenant="acme",
            subject="u",
            groups=some(IDS["Group"]),
            scopes=some("a"),
            entitlements=held,
        )

    def with_losses(self):
        return {
            name: [row for row in rows if self.random.random() < 0.8]
            for name, rows in self.rows.items()
        }

    def cedar_allows(self, caller, action, doc, context):
        """Plain Cedar, with every entity and the policies as they are written."""
        folders = [reference("Folder", id_) for id_ in caller.entitlements["folders"]]
        groups = [reference("Group", id_) for id_ in caller.groups]
        store = [
            {
                "uid": reference("User", "acme/u"),
                "attrs": {"folders": {"read": folders}},
                "parents": groups,
            }
        ]
        for type_, rows in self.rows.items():
            for row in rows:
                attributes, parents = TYPES[type_]
                values = {
                    n: as_cedar(one, row[n]) for n, one in attributes.items() if row[n] is not None
                }
                above = [values[name] for name in parents if name in values]
                above = [
                    one for each in above for one in (each if isinstance(each, list) else [each])
                ]
                store.append(
                    {"uid": reference(type_, row["id"]), "attrs": values, "parents": above}
                )
        request = {
            "principal": 'User::"acme/u"',
            "action": f'Action::"{action}"',
            "resource": f'Doc::"{doc}"',
        }
        request["context"] = json.dumps({"scopes": list(caller.scopes), **context})
        result = cedarpy.is_authorized(request, self.text, json.dumps(store))
        assert not result.diagnostics.errors
        return result.allowed


def reference(type_, id_):
    return {"__entity": {"type": type_, "id": id_}}


def as_cedar(declared, value):
    kind = declared.removeprefix("Set<").rstrip(">?")
    if isinstance(value, list):
        return [reference(kind, one) for one in value]
    return value if kind in ("Bool", "Long") else reference(kind, value)


def engine_of(world, row_filter="compiled"):
    policies = Policies(None, tuple(parse_policies(world.text, "f", "f")), (), "v")
    return Engine(SETTINGS[row_filter], policies, OPERATIONS, "test").checked()


async def asking(engine, caller, rows):
    settings = engine.settings
    fetch = fetch_from(settings, "acme", rows)
    nested, _ = await with_ancestors(
        settings, engine.tested_memberships, caller, Loader(settings, fetch)
    )
    return Principal(engine, nested), Loader(settings, fetch)


async def test_a_call_gets_cedars_answer_and_never_a_better_one_for_a_lost_entity():
    seen = Counter()
    for seed in SEEDS:
        engine = engine_of(world := World(seed, "act"))
        for _ in range(6):
            caller, to = world.caller(), world.pick(IDS["Folder"])
            docs = world.random.sample(IDS["Doc"], world.pick([1, 1, 2]))
            context = {"input": {"docs": docs, "to": reference("Folder", to)}}
            expected = all(world.cedar_allows(caller, "act", doc, context) for doc in docs)
            answers = []
            for rows in (world.rows, world.with_losses()):
                principal, loader = await asking(engine, caller, rows)
                arguments = JsonArguments({"docs": docs, "to": to})
                validate = partial(asyncio.sleep, 0, arguments)
                answers.append(
                    (await layers.call(principal, OPERATIONS[0], validate, 0, loader))[0]
                )
                principal, loader = await asking(engine, caller, rows)
                predicted, _ = await layers.call(
                    principal, OPERATIONS[0], validate, 0, loader, predict
                )
                assert predicted == answers[-1]._replace(permit=None), (seed, world.text)
            assert answers[0].allowed == expected, (seed, world.text)
            assert not answers[0].evidence.doubts, (seed, world.text)
            assert answers[1].allowed <= expected, (seed, world.text)
            seen[expected, answers[1].allowed] += 1
    assert min(seen[True, True], seen[True, False], seen[False, False]) > len(SEEDS) / 3


@pytest.mark.parametrize("row_filter", ["compiled", "cedar"])
async def test_rows_get_cedars_answer_and_never_a_better_one_for_a_lost_entity(row_filter):
    seen = Counter()
    for seed in SEEDS:
        engine = engine_of(world := World(seed, "row:view"), row_filter)
        for _ in range(2):
            caller, docs, kept = world.caller(), world.rows["Doc"], []
            expected = {
                id_ for id_ in IDS["Doc"] if world.cedar_allows(caller, "row:view", id_, {})
            }
            for rows in (world.rows, world.with_losses()):
                principal, loader = await asking(engine, caller, rows)
                result = await layers.result(
                    principal, engine.actions(OPERATIONS[1]).described, docs, Layout(), 0, loader
                )
                kept.append({row["id"] for row in result.value})
            assert kept[0] == expected, (seed, world.text)
            assert kept[1] <= expected, (seed, world.text)
            seen.update((id_ in expected, id_ in kept[1]) for id_ in IDS["Doc"])
    assert min(seen[True, True], seen[True, False], seen[False, False]) > len(SEEDS) / 3
