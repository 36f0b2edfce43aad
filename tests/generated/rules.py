"""Rules on the token, the time and teams; masks; and results that are not plain rows.

These draw from a random source of their own, so that a seed's other choices do not rest on them.
"""

import random
from dataclasses import dataclass

from fastmcp.exceptions import ToolError

from relayauth import filter_rows
from tests.generated import results

_AGENTS = ["planner", "crawler", "helper"]
_TESTS = [
    'context.token.actors.contains("crawler")',
    'context.token has actor && context.token.actor == "crawler"',
    'context.token has amr && !context.token.amr.contains("mfa")',
    'Group::"temps" in principal.groups',
    'context.local.weekday > 7 || context.local.date like "19*"',
]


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
        groups = self._random.sample(["temps", "staff"], self._random.randint(0, 2))
        act = None
        for agent in reversed(chain):
            act = {"sub": agent, **({"act": act} if act else {})}
        world.claims |= {"act": act, "amr": methods, "groups": groups}
        world.blocked["groups"] = [{"__entity": {"type": "Group", "id": id_}} for id_ in groups]
        token = {"actors": chain, "actor": chain[0] if chain else None, "amr": methods}
        self.context = {
            "token": {name: value for name, value in token.items() if value is not None},
            "local": {"weekday": 1, "date": "2030-01-14"},  # no test above tells real days apart
        }
        self.probes = []
        if self._random.random() < 0.5:
            masks = {"email": {"text": "hidden"}, "profile.phone": {"keep_last": 3}}
            world.config["entities"]["Case"] = results.ENTITY | {"masks": masks}

    def tests(self):
        if self._random.random() < 0.15:
            yield self._random.choice(_TESTS)

    def add_tools(self):
        self._add_an_export()
        self._add_one_that_fails()
        for sourced in self._world.sourced.values():
            self._add_a_search(sourced)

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
