"""Seeded random policies, callers and rows, over every operator that Cedar has."""

import json
import random

from relayauth.caller import Caller
from relayauth.config.settings import Settings
from relayauth.policy.cedar.files import Policies, parse_policies
from relayauth.policy.cedar.validation import check_policies
from relayauth.policy.engine import Engine
from tests.harness import RESOURCE
from tests.servers import tool_of

NOW = 1_700_000_000
ATTRIBUTES = {
    "app": "Application",
    "tenant": "Tenant",
    "port": "Long",
    "name": "String",
    "open": "Bool",
    "source": "ipaddr",
    "cost": "decimal",
    "made": "datetime",
    "labels": "Set<String>",
    "note": "String?",
    "size": "Long?",
    "backup": "Application?",
    "owner": "User",
    "team": "Group",
}
SETTINGS = Settings.model_validate(
    {
        "resource": RESOURCE,
        "tenants": {
            "acme": {
                "issuer": "https://a.example",
                "clients": {"wide": {}, "narrow": {"max_scopes": "a"}},
            }
        },
        "principal": {
            "attributes": {"level": "Long", "site": "String"},
            "entitlements": {
                "apps": {"entity": "Application", "permissions": ["read", "write"]},
                "teams": {"entity": "Group", "permissions": ["lead"]},
            },
        },
        "entities": {
            "Application": {},
            "Row": {"attributes": ATTRIBUTES, "parents": ["app", "backup"], "guarded": ["note"]},
        },
        "tools": {"act": {"resource": {"entity": "Application", "argument": "app"}}},
    }
)
KINDS = {"app": "string", "port": "integer", "name": "string", "open": "boolean"}
ACT = tool_of(
    "act",
    {"properties": {name: {"type": kind} for name, kind in KINDS.items()}, "required": list(KINDS)},
)

LONGS = [0, 1, -1, 22, 23, 1024, 2**62, 2**63 - 1, -(2**63)]
STRINGS = ["", "a", "A", "ab", "a%", "a_b", "aab", "a*", "é", "b ", "b"]
APPS = ["alpha", "ALPHA", "beta", "7", "07"]
IPS = [
    "10.0.0.1",
    "10.0.0.0/8",
    "10.1.2.3/8",
    "0.0.0.0/0",
    "127.0.0.1",
    "127.0.0.1/4",
    "224.0.0.1",
    "::1",
    "ff00::2",
    "::/0",
]
DECIMALS = ["0.0", "0.5", "-0.5", "100.0001", "922337203685477.5807"]
MOMENTS = [
    "1969-12-31T01:00:00Z",
    "2023-11-14",
    "2023-11-14T22:13:20Z",
    "2023-11-14T23:13:20.001+0100",
    "2030-01-01",
]
SPANS = ["1h", "-1500ms", "2d3h4m5s6ms", "9223372036854775807ms"]
PATTERNS = ["*", "a*", "*b", "a*b", "a%", "a_*", "a\\*", "*a*a*", "A*", ""]


def engine_of(text, settings=SETTINGS):
    # Valid Cedar, though start-up would refuse some of it for testing what is never loaded.
    policies = tuple(parse_policies(text, "f", "f"))
    assert not list(check_policies(SETTINGS, policies, [ACT]))
    return Engine(settings, Policies(None, policies, (), "v"), [ACT], "test")


class Generator:
    """With `calls`, conditions read a call's arguments; else a row's attributes."""

    def __init__(self, seed, *, calls=False, plain=False, sets=False):
        self.sets = sets
        self.random = random.Random(seed)
        self.pick = self.random.choice
        self.calls, self.plain = calls, plain
        self.owner = "context.input" if calls else "resource"

    def engine(self, settings=SETTINGS):
        action = (
            'action == Action::"act"'
            if self.calls
            else 'action in [Action::"row:view", Action::"field:view"]'
        )
        text = "".join(
            self.policy(effect, action)
            for effect in ["permit"] * self.pick([1, 2]) + ["forbid"] * self.pick([0, 1, 2])
        )
        self.text = text
        return engine_of(text, settings)

    def policy(self, effect, action):
        principal = self.pick(
            ["principal"] * 5
            + [
                'principal in Role::"dev"',
                'principal is User in Group::"g"',
                'principal == User::"acme/u1"',
            ]
        )
        resource = self.pick(
            ["resource"] * 6
            + ['resource in Application::"alpha"']
            + ([] if self.calls else ["resource is Row"])
        )
        clauses = "".join(
            f" {self.pick(['when', 'when', 'unless'])} {{ {self.test(2)} }}"
            for _ in range(self.pick([1, 1, 2]))
        )
        return f"{effect} ({principal}, {action}, {resource}){clauses};\n"

    def test(self, depth):
        if depth and self.random.random() < 0.55:
            form = self.pick(["({} && {})", "({} || {})", "!({})", "(if {} then {} else {})"])
            return form.format(*(self.test(depth - 1) for _ in range(form.count("{}"))))
        if self.sets and self.random.random() < 0.7:
            return self.pick(self.set_atoms())()
        atoms = self.simple_atoms() + ([] if self.calls else self.row_atoms())
        return self.pick(atoms if self.plain or self.calls else atoms + self.hard_atoms())()

    def string(self):
        return json.dumps(self.pick(STRINGS), ensure_ascii=False)

    def long(self, depth=1):
        if depth and not self.plain and self.random.random() < 0.35:
            form = self.pick(["({} + {})", "({} - {})", "({} * {})", "-({})"])
            return form.format(*(self.long(depth - 1) for _ in range(form.count("{}"))))
        return self.pick([f"{self.owner}.port", f"({self.pick(LONGS)})"])

    def order(self):
        return self.pick(["<", "<=", ">", ">=", "==", "!="])

    def apps(self):
        literal = f'Application::"{self.pick(APPS)}"'
        return self.pick(
            [
                "principal.apps.read",
                "principal.apps.write",
                literal,
                f'[{literal}, Application::"beta"]',
            ]
        )

    def simple_atoms(self):
        it, pick = self.owner, self.pick
        return [
            lambda: f"{self.long()} {self.order()} {self.long()}",
            lambda: f"{it}.name {pick(['==', '!='])} {self.string()}",
            lambda: f"[{self.string()}, {self.string()}].contains({it}.name)",
            lambda: f"{it}.open",
            lambda: f"resource in {self.apps()}",
            lambda: f"resource in {self.apps()}",
            lambda: f'principal in {pick(["Role", "Group"])}::"{pick(["dev", "g"])}"',
            lambda: f"(principal has level && principal.level {self.order()} {self.long()})",
            lambda: f"(principal has site && principal.site == {it}.name)",
            lambda: f"principal.apps.{pick(['read', 'write'])}.isEmpty()",
            lambda: f'context.scopes.contains("{pick("ab")}")',
            lambda: f'context.scopes.{pick(["containsAll", "containsAny"])}(["a", "b"])',
            lambda: "context.confirmed" if self.calls else pick(["true", "false"]),
            lambda: f'resource == {"Application" if self.calls else "Row"}::"{pick(APPS)}"',
        ]

    def set_atoms(self):
        """Every way to get at an entitlement, and every way to use one."""
        pick, named = self.pick, ["resource"] if self.calls else ["resource", "resource.app"]

        def held():
            owners = ["principal"] * 4 + ['User::"acme/u1"', "{a: principal}.a"]
            owners += [] if self.calls else ["resource.owner"]
            return f"{pick(owners)}.apps.{pick(['read', 'write'])}"

        def app():
            return pick([named[-1], f'Application::"{pick(APPS)}"'])

        def apps():
            chosen = f"(if {self.owner}.open then {held()} else [{app()}])"
            return pick([held(), held(), held(), f"[{app()}, {app()}]", chosen])

        return [
            lambda: f"{pick(named)} in {apps()}",
            lambda: f"{apps()}.contains({app()})",
            lambda: f"{apps()}.containsAll({apps()})",
            lambda: f"{apps()}.containsAny({apps()})",
            lambda: f"{apps()}.isEmpty()",
            lambda: f"{apps()} == {apps()}",
            lambda: f"[{held()}].contains({apps()})",
            lambda: f"principal.apps == {{read: {apps()}, write: {apps()}}}",
            lambda: "principal.apps has write",
            lambda: "principal in principal.teams.lead",
            lambda: f'principal.teams.lead.contains(Group::"{pick("gh")}")',
        ]

    def row_atoms(self):
        return [
            lambda: "resource.tenant == principal.tenant",
            lambda: f"resource.app in {self.apps()}",
            lambda: "principal.apps.write.contains(resource.app)",
            lambda: f"resource has {self.pick(['note', 'size', 'backup', 'port', 'nothing'])}",
            lambda: f"(resource has note && resource.note == {self.string()})",
            lambda: f"(resource has size && resource.size {self.order()} {self.long()})",
            lambda: f"(resource has backup && resource.backup in {self.apps()})",
            lambda: "resource.owner == principal",
            lambda: "principal in resource.team",
            lambda: '(context has field && context.field == "note")',
        ]

    def hard_atoms(self):
        pick = self.pick

        def moment():
            return pick(["resource.made", "context.now", f'datetime("{pick(MOMENTS)}")'])

        unit = ["toMilliseconds", "toSeconds", "toMinutes", "toHours", "toDays"]
        return [
            lambda: f'resource.name like "{pick(PATTERNS)}"',
            lambda: f'resource.name like "{pick(PATTERNS)}"',
            lambda: f"resource.labels.contains({pick([self.string(), 'resource.name'])})",
            lambda: (
                f"resource.labels.{pick(['containsAll', 'containsAny'])}([{self.string()}, resource.name])"
            ),
            lambda: pick(["resource.labels.isEmpty()", f"resource.labels == [{self.string()}]"]),
            lambda: f'resource.source.isInRange(ip("{pick(IPS)}"))',
            lambda: f'resource.source == ip("{pick(IPS)}")',
            lambda: f"resource.source.{pick(['isIpv4', 'isIpv6', 'isLoopback', 'isMulticast'])}()",
            lambda: (
                f'resource.cost.{pick(["lessThan", "lessThanOrEqual", "greaterThan", "greaterThanOrEqual"])}(decimal("{pick(DECIMALS)}"))'
            ),
            lambda: f'{moment()}.offset(duration("{pick(SPANS)}")) {self.order()} {moment()}',
            lambda: f"{moment()}.toDate() {self.order()} {moment()}",
            lambda: f'{moment()}.toTime() {self.order()} duration("{pick(SPANS)}")',
            lambda: (
                f"{moment()}.durationSince({moment()}).{pick(unit)}() {self.order()} {pick([0, -1, 22])}"
            ),
            lambda: f"{{a: resource.port, b: resource.open}} == {{a: {self.long()}, b: true}}",
            lambda: f"{{a: {self.long()}}}.a {self.order()} 22",
            lambda: 'resource.owner in User::"acme/u1"',
            lambda: f"resource in [resource.app, Application::{self.string()}]",
            lambda: (
                '(if resource.open then resource.app else Application::"beta") in principal.apps.read'
            ),
            lambda: 'Row::"7" in Application::"alpha"',
        ]

    def some(self, items):
        return frozenset(item for item in items if self.random.random() < 0.5)

    def caller(self):
        held = (
            {app: self.some(["read", "write"]) for app in sorted(self.some(APPS))}
            if self.pick([0, 1, 1])
            else {}
        )
        attributes = {"level": self.pick(LONGS), "site": self.pick(STRINGS)}
        teams = dict.fromkeys(sorted(self.some("gh")), frozenset({"lead"})) if self.sets else {}
        client = self.pick(["wide", "narrow"])
        return Caller(
            tenant="acme",
            subject=self.pick(["u1", "u2"]),
            client=client,
            scopes=self.some("ab" if client == "wide" else "a"),
            roles=self.some(["dev"]),
            groups=self.some(["g"]),
            groups_known=self.random.random() < 0.9,
            entitlements={"apps": held, "teams": teams},
            attributes={name: attributes[name] for name in sorted(self.some(attributes))},
        )

    def row(self):
        pick = self.pick
        return {
            "id": pick([*APPS, 7]),
            "app": pick([*APPS, 7]),
            "tenant": pick(["acme", "acme", "ACME", "globex"]),
            "port": pick(LONGS),
            "name": pick(STRINGS),
            "open": pick([True, False]),
            "source": pick(IPS),
            "cost": pick(DECIMALS),
            "made": pick(MOMENTS),
            "labels": sorted(self.some(STRINGS[:3])),
            "note": pick([None, *STRINGS[:3]]),
            "size": pick([None, *LONGS[:4]]),
            "backup": pick([None, *APPS[:3]]),
            "owner": pick(["acme/u1", "acme/u2"]),
            "team": pick(["g", "h"]),
        }
