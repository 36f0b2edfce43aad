"""Small domains for every part of a request, and random conditions over them.

A condition names its variables as `$name`. Each value of a variable is a Cedar test that pins it,
so a policy can confine the solver to the same requests that Cedar is asked about.
"""

import json
import random
import re

from tests.harness import RESOURCE

MAX = 2**63 - 1
ENTITIES = {
    "Org": {},
    "Folder": {
        "attributes": {"up": "Folder?", "org": "Org", "locked": "Bool"},
        "parents": ["up", "org"],
        "source": {"function": "a:b"},
    },
    "Doc": {
        "attributes": {"folder": "Folder", "also": "Set<Folder>", "owner": "User", "size": "Long?"},
        "parents": ["folder", "also"],
        "source": {"function": "a:b"},
    },
}
CONFIG = {
    "resource": RESOURCE,
    "tenants": {"acme": {"issuer": "https://a.example"}},
    "principal": {
        "roles": {"admin": ["dev"], "dev": []},
        "attributes": {"level": "Long"},
        "entitlements": {"folders": {"entity": "Folder", "permissions": ["read"]}},
    },
    "scopes": {"catalog": {"write": {"implies": ["read"]}}},
    "entities": ENTITIES,
    "tools": {
        "act": {"resource": {"entity": "Doc", "argument": "doc"}, "tags": ["tagged"]},
        "rows": {"rows": "Doc"},
    },
}
TEXT, LONG = {"type": "string"}, {"type": "integer"}
ADDRESS = TEXT | {"format": "ipvanynetwork"}
PAIR = {"type": "object", "properties": {"n": LONG, "s": TEXT}, "required": ["n", "s"]}
ARGUMENTS = {
    **dict.fromkeys(("doc", "s", "z", "maybe"), TEXT),
    **dict.fromkeys(("n", "m"), LONG),
    **dict.fromkeys(("ip", "range"), ADDRESS),
    **{name: {"type": "array", "items": TEXT} for name in ("labels", "others")},
    "ports": {"type": "array", "items": LONG},
    "pairs": {"type": "array", "items": PAIR},
    "pair": PAIR,
    "on": {"type": "boolean"},
    "cost": {"type": "number"},
    "at": TEXT | {"format": "date-time"},
}
SCHEMA = {"properties": ARGUMENTS, "required": [one for one in ARGUMENTS if one != "maybe"]}


def extension(function, *texts):
    return [{"__extn": {"fn": function, "arg": one}} for one in texts]


def entity(type_, id_):
    return {"__entity": {"type": type_, "id": id_}}


def literal(value):
    match value:
        case {"__extn": {"fn": function, "arg": text}}:
            return f'{function}("{text}")'
        case {"__entity": {"type": type_, "id": id_}}:
            return f'{type_}::"{id_}"'
        case dict():
            return "{" + ", ".join(f"{key}: {literal(one)}" for key, one in value.items()) + "}"
        case list():
            return f"[{', '.join(map(literal, value))}]"
    return json.dumps(value, ensure_ascii=False)


A, B, C = (entity("Folder", one) for one in "abc")
LONGS = [0, -1, 7, MAX, -MAX - 1]
STRINGS = ["", "a", "ab", "aba", "a*", "\U0010ffff", "\U00030000b"]
SETS = [[], ["a"], ["ab"], ["a", "ab"]]
RANGES = extension("ip", "10.0.0.0/8", "10.9.0.0/16", "10.9.0.1/8", "0.0.0.0/0", "::/0")
IPS = extension(
    "ip", "10.9.0.1", "11.0.0.0", "127.0.0.1", "127.0.0.1/4", "224.0.0.1", "::1", "ff00::2"
)
COSTS = extension("decimal", "0.0", "-0.5", "0.0001", "922337203685477.5807")
MOMENTS = extension("datetime", "1969-12-31T22:30:00Z", "1970-01-01", "2030-01-01T17:00:00.001Z")
SPANS = extension("duration", "1h", "-90m", "22h30m", "-1ms", f"{MAX}ms")
PAIRS = [{"n": 0, "s": "a"}, {"n": 7, "s": "a"}]
INPUTS = {
    "n": LONGS,
    "m": LONGS,
    "s": STRINGS,
    "z": STRINGS[:3],
    "maybe": [None, "", "a"],
    "on": [False, True],
    "cost": COSTS,
    "at": MOMENTS,
    "ip": IPS + RANGES[:3],
    "range": RANGES,
    "labels": SETS,
    "others": SETS,
    "ports": [[], [0], [0, 7]],
    "pair": PAIRS,
    "pairs": [[], PAIRS[:1], PAIRS],
}
VARIABLES = {name: (f"context.input.{name}", values) for name, values in INPUTS.items()} | {
    "now": ("context.now", MOMENTS[1:]),
    "confirmed": ("context.confirmed", [False, True]),
    "scopes": ("context.scopes", [[], ["read"], ["read", "write"], ["a", "read"]]),
    "subject": ("principal.subject", ["a", "ab"]),
    "client": ("principal.client", [None, "a"]),
    "level": ("principal.level", [None, 0, MAX]),
    "held": ("principal.folders.read", [[], [B], [A, C]]),
    "admin": ('(principal in Role::"admin")', [False, True]),
    "dev": ('(principal in Role::"dev")', [False, True]),
    "group": ('(principal in Group::"g")', [False, True]),
    "doc": ("resource", [entity("Doc", "1"), entity("Doc", "2")]),
    "owner": ("resource.owner", [entity("User", "acme/a"), entity("User", "acme/b")]),
    "size": ("resource.size", [None, 0, 7]),
    "folder": ("resource.folder", [A, B]),
    "also": ("resource.also", [[], [B, C]]),
    "a_up": ('Folder::"a".up', [None, B, C]),
    "b_up": ('Folder::"b".up', [None, C]),
    "c_up": ('Folder::"c".up', [None]),
    "a_org": ('Folder::"a".org', [entity("Org", "x")]),
    "b_org": ('Folder::"b".org', [entity("Org", "x")]),
    "c_org": ('Folder::"c".org', [entity("Org", "x"), entity("Org", "y")]),
    "a_locked": ('Folder::"a".locked', [False, True]),
    "b_locked": ('Folder::"b".locked', [False, True]),
}
CHOICES = {
    "order": ["<", "<=", ">", ">=", "==", "!="],
    "sign": ["+", "-", "*"],
    "sets": ["containsAll", "containsAny"],
    "unit": ["toMilliseconds", "toSeconds", "toMinutes", "toHours", "toDays"],
    "kind": ["isIpv4", "isIpv6", "isLoopback", "isMulticast"],
    "than": ["lessThan", "lessThanOrEqual", "greaterThan", "greaterThanOrEqual"],
    "pattern": ["*", "a*", "*b", "a*a", "a\\*", "*a*a*", "", "a", "\U00030000*", "*\U0010ffff"],
    "small": ["0", "-1", "-2", "1", "-90"],
    **{
        name: list(map(literal, values))
        for name, values in {
            "long": LONGS,
            "string": STRINGS,
            "strings": SETS[1:],
            "range": RANGES,
            "cost": COSTS,
            "moment": MOMENTS,
            "span": SPANS,
            "folder": [A, B, C],
        }.items()
    },
}
TREE = "// $folder $also $a_up $b_up $c_up"
OF_CALLS = [
    "$n <order> $m",
    "$n <sign> (<long>) <order> (<long>)",
    "$n <sign> $m <order> (<small>)",
    "-($n) <order> (<long>)",
    "$on || $n + 1 > 0",
    "$on && $n - 1 < 0",
    "(if $on then $n + 1 else 7) <order> 7",
    '$s like "<pattern>"',
    '$s like "b*" || $s like "a*a" || $s like "\U00030000"',
    "$s == <string> || $s == $z",
    "context.input has maybe && $maybe == $z",
    "$cost.<than>(<cost>)",
    "$cost == <cost>",
    "$at.offset(<span>) <order> <moment>",
    "$at.toDate() <order> <moment>",
    "$at.toTime() <order> <span>",
    "$at.durationSince($now).<unit>() <order> (<small>)",
    '$at.durationSince(datetime("1970-01-01")).toHours() == -1',
    "$ip.isInRange(<range>)",
    "$ip.isInRange($range)",
    "$ip.<kind>()",
    "[<range>, $range].contains($ip)",
    "$labels.<sets>(<strings>)",
    "<strings>.<sets>($labels)",
    "$labels.<sets>($others)",
    "$labels.contains($z)",
    "$labels == $others || $labels == [$z]",
    "$labels.isEmpty()",
    "(if $on then $labels else <strings>).contains($z)",
    "$ports.contains($n)",
    "[$labels, <strings>].contains($others)",
    "$pair == {n: $n, s: $z}",
    "$pairs.contains($pair) || $pairs.contains({n: 7, s: $z})",
    "(if $on then $pair else {n: 7, s: <string>}).n <order> 7",
    "{a: $n + 1, b: $on}.b",
    "$confirmed",
    "$scopes.contains($z)",
    'action in Action::"tag:tagged" && $on',
]
OF_BOTH = [
    "$now.offset(<span>).toTime() <order> <span>",
    '$scopes.<sets>(["read", "write"])',
    '["read", "a"].containsAll($scopes)',
    '$scopes.isEmpty() || $scopes == ["read"]',
    "$dev && !$admin",
    '$group && principal in Tenant::"acme" && principal is User',
    "principal has level && $level + 1 <order> 1",
    "principal has client && $client == $subject",
    'principal == User::"acme/a" // $subject',
    "$owner == principal // $subject",
    '$doc == Doc::"1" && resource is Doc && !resource.hasTag("t")',
    "resource has size && $size <order> 7",
    "$held.contains($folder)",
    'Folder::"a" has up // $a_up',
    "$folder.locked // $a_locked $b_locked",
    "$folder has up && $folder.up == <folder> // $a_up $b_up",
    f"resource in <folder> {TREE}",
    f"resource in $held {TREE}",
    f'resource in Org::"y" {TREE} $a_org $b_org $c_org',
    f"$folder in [<folder>, <folder>] {TREE}",
]


class Conditions:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.variables = []

    def test(self, template):
        """A comment names the variables that it reads without saying so."""
        names = re.findall(r"\$(\w+)", template)
        self.variables += [one for one in dict.fromkeys(names) if one not in self.variables]
        text = re.sub(r"\$(\w+)", lambda one: VARIABLES[one[1]][0], template.partition(" //")[0])
        return "({})".format(
            re.sub(r"<(\w+)>", lambda one: self.random.choice(CHOICES[one[1]]), text)
        )

    def combined(self, templates):
        forms = ["{}", "{}", "!{}", "{} && {}", "{} || {}", "if {} then {} else {}"]
        form = self.random.choice(forms)
        return form.format(
            *(self.test(self.random.choice(templates)) for _ in range(form.count("{}")))
        )


def pin(name, value):
    path, values = VARIABLES[name]
    has = "{} has {}".format(*path.rsplit(".", 1)) if None in values else "true"
    if value is None:
        return f"!({has})"
    return f"({has} && {path}{'.isEmpty()' if value == [] else f' == {literal(value)}'})"
