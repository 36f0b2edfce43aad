"""Rules on the token, the time and teams; masks; and results that are not plain rows.

These draw from a random source of their own, so that a seed's other choices do not rest on them.
"""

import json
import random
from dataclasses import dataclass

from fastmcp.exceptions import ToolError

from relayauth import filter_rows
from tests.generated import results
from tests.generated.pages import Pages
from tests.generated.times import LocalTime

CLIENT, CLIENT_SECRET, SCOPE = "managed", "a-secret-of-the-generated-client", "work"
TIMED_TOOL = "visit"
_AGENTS = ["planner", "crawler", "helper"]
_GROUPS = ["temps", "staff"]
_TESTS = [
    'context.token.actors.contains("crawler")',
    'context.token has actor && context.token.actor == "crawler"',
    'context.token has amr && !context.token.amr.contains("mfa")',
    'Group::"temps" in principal.groups',
]


def _holds(test, is_true):
    return f"({test})" if is_true else f"!({test})"


@dataclass
class Probe:
    """A call that must give each of `shown` and none of `hidden`."""

    tool: str
    shown: list
    hidden: list


class Rules:
    def __init__(self, world):
        self._world, self._random = world, random.Random(f"rules {world.seed}")
        chain = self._random.sample(_AGENTS, self._random.randint(0, 3))
        methods = self._random.choice([None, ["mfa"], ["pwd"]])
        self.time = LocalTime(world.seed)
        self.redeems_a_grant = world.seed % 3 == 1
        """Whether the caller's token is the consent server's, for an ID-JAG with these claims."""
        if self.redeems_a_grant:
            methods = methods or ["pwd", "mfa"]  # what a grant leaves out is unknown, not absent
            world.config |= {"consent": {}, "scopes": {"catalog": {SCOPE: {}}}}
        groups = self._random.sample(_GROUPS, self._random.randint(0, 2))
        act = None
        for agent in reversed(chain):
            act = {"sub": agent, **({"act": act} if act else {})}
        world.claims |= {"act": act, "amr": methods, "groups": groups}
        world.blocked["groups"] = [{"__entity": {"type": "Group", "id": id_}} for id_ in groups]
        token = {"actors": chain, "actor": chain[0] if chain else None, "amr": methods}
        self._token = {name: value for name, value in token.items() if value is not None}
        self.probes = []
        if self._random.random() < 0.5:
            masks = {"email": {"text": "hidden"}, "profile.phone": {"keep_last": 3}}
            world.config["entities"]["Case"] = results.ENTITY | {"masks": masks}

    @property
    def context(self):
        return {"token": self._token, "local": self.time.context}

    @property
    def tenant(self):
        """What these rules add to the config of the caller's tenant."""
        tenant = {"timezone": self.time.zone.key}
        if self.redeems_a_grant:
            client = {"secret": CLIENT_SECRET, "identity_assertions": True, "max_scopes": [SCOPE]}
            tenant |= {"client_id": "relayauth", "clients": {CLIENT: client}}
        return tenant

    def tests(self):
        if self._random.random() < 0.15:
            yield self._random.choice([*_TESTS, self.time.is_opening_day])

    def add_tools(self):
        self._add_an_export()
        self._add_one_that_fails()
        for sourced in self._world.sourced.values():
            self._add_a_search(sourced)
        self._add_one_with_opening_hours()
        self._add_one_for_this_token()
        self.pages = Pages(self._world)

    def _add(self, function, probe, **entry):
        self._world.server.tool(function, name=probe.tool)
        self._world.written.append(
            f'permit (principal, action == Action::"{probe.tool}", resource);'
        )
        self._world.config["tools"] |= {probe.tool: entry} if entry else {}
        self.probes.append(probe)

    def _add_an_export(self):
        result = results.Result([])
        rows = results.Rows(self._random, self._random.choice(results.ROW_TYPES), result).some()

        async def export() -> str:
            return " ".join(map(repr, await filter_rows("Case", rows)))

        self._add(export, Probe("export", result.shown, [results.SECRET]))

    def _add_one_that_fails(self):
        is_deliberate = self._random.random() < 0.5

        def fail() -> list[dict]:
            raise ToolError("on purpose") if is_deliberate else KeyError(results.SECRET)

        probe = Probe("fail", ["on purpose"] * is_deliberate, [results.SECRET])
        self._add(fail, probe, rows="Case", show_errors=True)

    def _add_one_with_opening_hours(self):
        def visit() -> str:
            return "welcome"

        self._world.server.tool(visit, name=TIMED_TOOL)
        scope = f'(principal, action == Action::"{TIMED_TOOL}", resource)'
        for policy in f"permit {scope};", f"forbid {scope} unless {{ {self.time.is_open} }};":
            self._world.written.append(policy)
            self._world.meant.append(policy)

    def _add_one_for_this_token(self):
        """The tool runs only if the agents, methods and groups reach the policies unchanged."""

        def greet() -> str:
            return "recognized"

        token, groups = self._token, self._world.claims["groups"]
        tests = [
            *(
                _holds(
                    f"context.token.actors.contains({json.dumps(agent)})", agent in token["actors"]
                )
                for agent in _AGENTS
            ),
            *(
                _holds(f'Group::"{group}" in principal.groups', group in groups)
                for group in _GROUPS
            ),
            _holds(
                'context.token has amr && context.token.amr.contains("pwd")',
                "pwd" in token.get("amr", ()),
            ),
        ]
        self._add(greet, Probe("greet", ["recognized"], []))
        scope = '(principal, action == Action::"greet", resource)'
        self._world.written.append(f"forbid {scope} unless {{ {' && '.join(tests)} }};")

    def _add_a_search(self, sourced):
        """Its hits meet the same forbid as the calls that name them."""
        hits = [
            {"id": id_, "mark": f"hit-{number}-"} for number, id_ in enumerate(sourced.outcomes)
        ]

        def search() -> list[dict]:
            return hits

        marks = {
            is_allowed: [hit["mark"] for hit in hits if sourced.outcomes[hit["id"]] is is_allowed]
            for is_allowed in (True, False)
        }
        probe = Probe(f"search_{sourced.type.lower()}", marks[True], marks[False])
        self._add(search, probe, rows={"entity": sourced.type, "load": True})
        scope = f'(principal, action == Action::"row:view", resource is {sourced.type})'
        self._world.written += [
            f"permit {scope};",
            f"forbid {scope} when {{ {sourced.condition} }};",
        ]
