"""Random sequences of calls, held against a plain model that shares no code with the product."""

import asyncio
import random
import subprocess
from contextlib import ExitStack
from itertools import combinations

import httpx2
import pytest

from tests.harness import (
    LEGACY,
    MODERN,
    PERMIT_ALL,
    RESOURCE,
    Wire,
    free_port,
    running,
    serve_command,
    write_project,
)
from tests.history.shop import DOC_ROWS, OWN_DOCS, shop
from tests.servers import forbid

HOUR = 3600
USERS = ("user-1", "user-2")
HISTORY = {
    "refunded": {"of": "refund", "sum": "input.amount", "since": "rollback", "within": "5h"},
    "everyone": {"of": "refund", "per": [], "when": "!context.input.fail", "within": "2h"},
    "opened": {"of": "get_ticket", "values": "input.id", "succeeded": True, "within": "3h"},
    "closed": {"of": "close_ticket", "per": "input.id", "within": "4h"},
    "secrets": {"of": "row:view", "when": "resource.secret", "within": "1h"},
}
POLICIES = (
    PERMIT_ALL
    + OWN_DOCS
    + forbid("refund", "context.history.refunded > 200 || context.history.everyone > MOST")
    + forbid("close_ticket", "!context.history.opened.contains(context.input.id)")
    + forbid("close_ticket", "context.history.closed > 2")
    + forbid("send", "context.history.secrets > 0")
)


class Model:
    """It keeps every call that ran, and goes through all of them for each answer."""

    def __init__(self, most_refunds):
        self.now, self.ran, self.most_refunds = 0, [], most_refunds

    def recent(self, hours, tool, user=None):
        return [
            arguments
            for time, who, name, arguments in self.ran
            if time > self.now - hours * HOUR and name == tool and user in (None, who)
        ]

    def refunded(self, user):
        total = 0
        for time, who, name, arguments in self.ran:
            if who == user and name == "rollback" and not arguments["fail"]:
                total = 0
            if who == user and name == "refund" and time > self.now - 5 * HOUR:
                total += arguments["amount"]
        return total

    def allows(self, user, tool, arguments):
        if tool == "refund":
            refunds = [*self.recent(2, "refund"), arguments]
            count = sum(not refund["fail"] for refund in refunds)
            fits = arguments["amount"] >= 0 and self.refunded(user) + arguments["amount"] <= 200
            return fits and count <= self.most_refunds
        if tool == "close_ticket":
            is_open = (
                arguments in self.recent(3, "get_ticket", user) and arguments["id"] != "missing"
            )
            return is_open and self.recent(4, tool).count(arguments) < 2
        if tool == "send":  # only user-1 may see the one secret document that is searched for
            return user != "user-1" or {"ids": ["plans"]} not in self.recent(1, "search", user)
        return True

    def call(self, user, tool, arguments):
        if is_allowed := self.allows(user, tool, arguments):
            self.ran.append((self.now, user, tool, arguments))
        return is_allowed


def any_call(chance):
    ticket, fail = {"id": chance.choice(["1", "2", "missing"])}, chance.random() < 0.3
    refund = ("refund", {"amount": chance.randrange(-10, 120), "fail": fail})
    return chance.choice(
        [
            *[refund] * 4,
            ("rollback", {"apps": [], "fail": fail}),
            ("get_ticket", ticket),
            *[("close_ticket", ticket)] * 2,
            ("search", {"ids": [chance.choice(["plans", "public", "theirs"])]}),
            ("send", {"to": "a"}),
        ]
    )


def has_run(reply):
    assert reply.status == 200, reply.raw
    return not reply.text.startswith("Insufficient permissions")


@pytest.mark.parametrize("seed", range(6))
async def test_windows_slide_as_the_model_says(modern_site, seed):
    chance, model = random.Random(seed), Model(most_refunds=6)
    policies = POLICIES.replace("MOST", "6")
    await modern_site.start(shop()[0], policies, history=HISTORY, **DOC_ROWS)
    modern_site.installed.runtime.store._clock = lambda: model.now
    users, answers = {name: modern_site.user(name) for name in USERS}, set()
    for _ in range(250):
        model.now += chance.choice([0, 0, 0, 600, 1800, HOUR])
        user, (tool, arguments) = chance.choice(USERS), any_call(chance)
        expected = model.call(user, tool, arguments)
        assert has_run(await users[user].call(tool, arguments)) == expected, model.ran[-20:]
        answers.add((tool, expected))
    assert answers >= {(tool, False) for tool in ("refund", "close_ticket")}


class Replicas:
    """Two processes of `relayauth serve` on one store."""

    def __init__(self, stack, config, http, provider):
        self._stack, self._config, self._http, self._provider = stack, config, http, provider
        self._ports, self._processes = [free_port(), free_port()], {}

    async def start(self, number):
        serving = running(
            serve_command(self._config, self._ports[number]),
            self._ports[number],
            stderr=subprocess.DEVNULL,
        )
        self._processes[number] = await asyncio.to_thread(self._stack.enter_context, serving)

    def kill(self, number):
        self._processes[number].kill()
        self._processes[number].wait()

    async def call(self, number, era, user, tool, arguments):
        """Whether it ran. None if no answer came."""
        url, token = f"http://127.0.0.1:{self._ports[number]}/mcp", self._token(user)
        try:
            reply = await Wire(self._http, url, token, era).call(tool, arguments)
        except httpx2.TransportError:
            return None
        return has_run(reply) if reply.message else None

    def _token(self, user):
        return self._provider.token(user, audience=RESOURCE)


async def parallel_refunds(replicas, model, chance, user, *, killing):
    """Some order of the calls must explain every answer. A lost call may have been recorded."""
    amounts = [chance.randrange(1, 60) for _ in range(24)]
    calls = [
        asyncio.create_task(
            replicas.call(index % 2, MODERN, user, "refund", {"amount": amount, "fail": False})
        )
        for index, amount in enumerate(amounts)
    ]
    if killing:
        await asyncio.wait(calls[::2], return_when=asyncio.FIRST_COMPLETED)
        replicas.kill(0)
    answers = list(zip(amounts, await asyncio.gather(*calls), strict=True))
    ran, denied, lost = (
        [amount for amount, answer in answers if answer is wanted] for wanted in (True, False, None)
    )
    assert killing or not lost
    # What is left of the budget shows in the largest refund that still runs.
    left = 200 - model.refunded(user) - sum(ran)
    assert left >= 0
    while not await replicas.call(1, MODERN, user, "refund", {"amount": left, "fail": False}):
        left -= 1
    unanswered = 200 - model.refunded(user) - sum(ran) - left
    subsets = (some for size in range(len(lost) + 1) for some in combinations(lost, size))
    assert unanswered in map(sum, subsets)
    assert all(amount > left for amount in denied)  # none was refused for mere contention
    assert model.call(user, "refund", {"amount": 200 - model.refunded(user), "fail": False})


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
async def test_two_replicas_agree_with_the_model_though_one_is_killed(
    state, tmp_path, http, identity_provider, seed
):
    (tmp_path / "server.py").write_text("from tests.history.shop import shop\nmcp, _ = shop()\n")
    config = {"resource": RESOURCE, "tenants": {"acme": {"issuer": identity_provider.issuer}}}
    config |= {"server": "server.py", "state": state, "history": HISTORY, **DOC_ROWS}
    path = write_project(tmp_path, config, POLICIES.replace("MOST", "9999"))
    chance, model = random.Random(seed), Model(most_refunds=9999)
    with ExitStack() as stack:
        replicas = Replicas(stack, path, http, identity_provider)
        await asyncio.gather(replicas.start(0), replicas.start(1))
        for round_ in range(6):
            for _ in range(25):
                user, (tool, arguments) = chance.choice(USERS), any_call(chance)
                where = chance.randrange(2), chance.choice([MODERN, LEGACY])
                expected = model.call(user, tool, arguments)
                assert await replicas.call(*where, user, tool, arguments) == expected
            user, afresh = chance.choice(USERS), ("rollback", {"apps": [], "fail": False})
            assert await replicas.call(0, MODERN, user, *afresh) == model.call(user, *afresh)
            await parallel_refunds(replicas, model, chance, user, killing=round_ == 2)
            if round_ == 2:
                await replicas.start(0)
