"""One generated server, served over HTTP and held to the oracle; then a change of it, to `diff`."""

import asyncio
import io
import random
import shutil
import socket
from collections import Counter
from contextlib import AsyncExitStack, redirect_stdout
from dataclasses import dataclass, field

import pydantic

from relayauth import cli
from tests.generated import oracle, rules, sources
from tests.generated.results import SECRET
from tests.generated.world import World, described
from tests.harness import LEGACY, MODERN, RESOURCE, Site, serving, write_project

_CALLS_OF_A_TOOL = 5
_JWT_BEARER = "urn:ietf:params:oauth:grant-type:jwt-bearer"


@dataclass
class Trial:
    seed: int
    folder: object
    provider: object
    http: object
    databases: dict
    uses_new_keys: bool = True
    upstream_url: str = ""
    faults: list = field(default_factory=list)
    seen: Counter = field(default_factory=Counter)

    async def run(self):
        world = self._world(None)
        for sourced in world.sourced.values():
            if sourced.table is not None:
                sources.fill(sourced, sourced.entity["source"]["sql"])
        if world.rules:
            world.rules.pages.fill()
        async with AsyncExitStack() as stack:
            if world.upstream:
                await self._start_the_upstream(stack, world.upstream)
            await self._try(world)
        return self

    async def _start_the_upstream(self, stack, server):
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        await stack.enter_async_context(serving(server.http_app(), listener))
        self.upstream_url = f"http://127.0.0.1:{listener.getsockname()[1]}/mcp"
        config = {"resource": RESOURCE, "tenants": {"acme": {"issuer": "https://sso.example"}}}
        config["upstreams"] = {"far": {"url": self.upstream_url}}
        assert await _run("snapshot", write_project(self.folder / "snapshot", config)) == 0

    async def _try(self, world):
        before = await self._answers(world, "old")
        other = self._world(random.Random(self.seed).choice(world.changes))
        if await self._is_proved_the_same(other):
            self.seen["proved"] += 1
            after = await self._answers(other, "served")
            if differing := [call for call in before if before[call] != after.get(call)]:
                self._fault("a false proof", other.change, differing[0])

    def _world(self, change):
        return World(self.seed, self.databases, change, self.uses_new_keys)

    def _fault(self, what, *about):
        self.faults.append(f"seed {self.seed}: {what}: " + "; ".join(map(str, about)))

    def _config(self, world, name):
        world.write(self.folder / name)
        if world.upstream:
            world.config["upstreams"]["far"]["url"] = self.upstream_url
            shutil.copytree(self.folder / "snapshot/upstreams", self.folder / name / "upstreams")
        return world.config

    async def _is_proved_the_same(self, other):
        paths = []
        for name, world in (("before", self._world(None)), ("after", other)):
            config = self._config(world, name) | {"resource": RESOURCE, "server": "server.py:mcp"}
            config["tenants"] = world.tenants("https://sso.example")
            paths.append(str(write_project(self.folder / name, config, world.policy_files)))
        code = await _run("diff", *paths)
        if code not in (0, 1):
            self._fault("diff failed", other.change)
        self.seen["not proved"] += code == 1
        return code == 0

    async def _answers(self, world, name):
        """Only the plain world is held to the oracle. A changed one is only compared with it."""
        answers, era = {}, [MODERN, LEGACY][self.seed % 4 == 3]
        async with AsyncExitStack() as stack:
            site = Site(stack, self.folder / name, self.provider, self.http, era)
            config = self._config(world, name) | {"tenants": world.tenants(self.provider.issuer)}
            if world.rules:
                site.clock = world.rules.time.clock
            await site.start(world.server, world.policy_files, **config)
            user = await self._sign_in(site, world)
            for view in (view for view in world.views if view.tool):
                calls = list(_calls_of(view, random.Random(f"{self.seed} {view.name}")))
                for sent, is_plain in calls + calls[:2]:  # a cache answers the repeated ones
                    for front in (None, *view.fronts):
                        world.ran.clear()
                        reply = await _send(user, view, sent, front)
                        answers[f"{view.name} {sent} {front and front[0].name}"] = reply.ok
                        if world.change is None:
                            self._judge(world, view, sent, is_plain, front, reply)
            for tool, sourced in world.sourced.items():
                for id_, is_allowed in sourced.outcomes.items():
                    reply = await user.call(tool, {"id": id_})
                    answers[f"{tool} {id_}"] = reply.ok
                    if world.change is None and is_allowed not in (None, reply.ok):
                        what = "a forbid lapsed" if reply.ok else "an allowed call failed"
                        self._fault(what, sourced.labels, id_, reply.text)
            if world.rules and world.change is None:
                for probe in world.rules.probes:
                    self._judge_probe(probe, await user.call(probe.tool))
                for moment in world.rules.time.later_moments():
                    world.rules.time.now = moment
                    user = await self._sign_in(site, world)
                    await self._judge_opening_hours(world, user)
                    await self._judge_pages(world, user)
        return answers

    async def _sign_in(self, site, world):
        claims = world.claims | {"iat": site.clock(), "exp": site.clock() + 300}
        if not (world.rules and world.rules.redeems_a_grant):
            return site.user(**claims)
        grant = self.provider.identity_assertion(
            "user-1", audience=site.origin, client_id=rules.CLIENT, scopes=rules.SCOPE, **claims
        )
        reply = await self.http.post(
            f"{site.origin}/oauth/token",
            data={"grant_type": _JWT_BEARER, "assertion": grant},
            auth=(rules.CLIENT, rules.CLIENT_SECRET),
        )
        assert reply.status_code == 200, reply.text
        self.seen["grants redeemed"] += 1
        return site.wire(reply.json()["access_token"])

    async def _judge_opening_hours(self, world, user):
        time, reply = world.rules.time, await user.call(rules.TIMED_TOOL)
        is_allowed = oracle.allows_with_no_arguments(world, rules.TIMED_TOOL)
        self.seen["in opening hours" if is_allowed else "out of opening hours"] += 1
        if reply.ok != is_allowed:
            what = "a forbid lapsed" if reply.ok else "an allowed call failed"
            self._fault(what, time.is_open, time.zone, time.context, reply.raw[:300])

    async def _judge_pages(self, world, user):
        pages = world.rules.pages
        for arguments, expected in pages.expected():
            reply = await user.call(pages.tool, arguments)
            self.seen["pages with rows"] += bool(expected[0])
            if not reply.ok:
                self._fault("a page failed", arguments, reply.raw[:300])
                continue
            found = [row["id"] for row in reply.data["items"]], reply.data["total"]
            if found != expected:
                self._fault("a page or its total is wrong", arguments, found, f"not {expected}")

    def _judge_probe(self, probe, reply):
        if leaked := [marker for marker in probe.hidden if marker in reply.raw.lower()]:
            self._fault("a row, field or error leaked", probe.tool, leaked, reply.text[:300])
        if lost := [marker for marker in probe.shown if marker not in reply.raw]:
            self._fault("an allowed row or error was lost", probe.tool, lost, reply.text[:300])

    def _judge(self, world, view, sent, is_plain, front, reply):
        about = [described(view), sent, f"shadow={world.has_a_shadow}"]
        about += [f"through {described(front[0])}"] if front else []
        # A call that a tool makes may be judged under any name that the function has.
        names = [one for one in world.views if one.tool is view.tool] if front else [view]
        for code, values in world.ran:
            if code is not view.tool or not any(oracle.allows(world, n, values) for n in names):
                self._fault("a forbid lapsed", *about, f"it ran with {values}")
        if SECRET in reply.raw.lower() and view.tool.result.at:
            self._fault("a row or field leaked", *about)
        self.seen["through an upstream"] += reply.ok and "upstream" in view.labels
        self.seen["ran" if reply.ok else "refused"] += 1
        if not (is_plain and _must_run(world, view, sent, front)):
            return
        self.seen["had to run"] += 1
        if not reply.ok:
            self._fault("an allowed call failed", *about, reply.text[:300])
        elif lost := [marker for marker in view.tool.result.shown if marker not in reply.raw]:
            self._fault("an allowed row was lost", *about, lost)


async def _run(*arguments):
    with redirect_stdout(io.StringIO()):
        return await asyncio.to_thread(cli.run, list(map(str, arguments)))


def _calls_of(view, random):
    """Values by the function's parameter names, and whether a call with them may not be refused."""
    for _ in range(_CALLS_OF_A_TOOL):
        sent, is_plain = {}, True
        for parameter, argument in view.tool.arguments.items():
            odd = [*argument.coerced, *argument.doubtful]
            value = sent[parameter] = random.choice([*argument.plain, *argument.plain, *odd])
            is_coerced = any(value is one for one in argument.coerced)
            is_plain &= value not in argument.doubtful and not (is_coerced and view.is_strict)
        yield sent, is_plain
    if view.kind == "resource":
        yield dict.fromkeys(view.tool.arguments, "two/steps"), False


async def _send(user, view, sent, front):
    known = front[2] if front else view
    arguments = {name: sent[parameter] for parameter, name in known.sent_as.items()}
    if front:
        return await user.call(front[0].name, front[1](known, arguments))
    if view.kind == "resource":
        return await user.request("resources/read", {"uri": view.uri.format(**arguments)})
    if view.kind == "prompt":
        return await user.request("prompts/get", {"name": view.name, "arguments": arguments})
    return await user.call(view.name, arguments)


def _must_run(world, view, sent, front):
    if not view.is_enabled:
        return False
    if front and (front[2].fixed, front[2].rewritten) != (view.fixed, view.rewritten):
        return False  # the outer server's tool takes other arguments than the inner one
    # Each wrapper's values must be allowed, from the caller's own to those that the function gets.
    stages = [sent | view.fixed]
    for parameter, values in view.rewritten.items():
        stages += [stage | {parameter: value} for value in values for stage in stages]
    try:
        validated = [_validated(view, stage) for stage in stages]
    except pydantic.ValidationError:
        return False
    return all(oracle.allows(world, view, values, when_in_doubt=False) for values in validated)


def _validated(view, sent):
    return {
        name: pydantic.TypeAdapter(argument.annotation).validate_python(sent[name])
        for name, argument in view.tool.arguments.items()
    }
