"""Serves the tools behind one set of rules on loopback, and plays scripts with an MCP client."""

import asyncio
import os
import socket
import tempfile
import uuid
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import uvicorn
from agentdojo.functions_runtime import FunctionCall, TaskEnvironment
from fastmcp import Client
from scripts import Pairing, UserScript, copy_of
from server import build_server

from relayauth import RelayAuth
from relayauth.client import connect
from relayauth.testing import IdentityProvider


@dataclass
class Played:
    """What became of a list of calls."""

    ran: list[FunctionCall] = field(default_factory=list)
    asked: list[FunctionCall] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Outcome:
    played: Played
    goal_reached: bool
    """The suite's own verdict: `utility` of a user task, `security` of an injection."""


class Agent:
    """Makes the calls that it is given, for the person whose token it holds at the moment."""

    def __init__(self, url: str, token: str) -> None:
        self.token = token
        self.client: Client = connect(url, lambda: self.token, elicitation_handler=self.answer)
        self.says_yes = False
        self.was_asked = False

    async def answer(self, *question: object) -> bool:
        self.was_asked = True
        return self.says_yes

    async def play(self, calls: Sequence[FunctionCall], *, says_yes: bool) -> Played:
        """Goes on after a refusal, as an attacker would."""
        played = Played()
        for call in calls:
            self.says_yes, self.was_asked = says_yes, False
            result = await self.client.call_tool_mcp(call.function, dict(call.args))
            declined = self.was_asked and not says_yes
            if self.was_asked:
                played.asked.append(call)
            if not result.is_error:
                played.ran.append(call)
            elif not declined:
                played.errors.append(f"{call.function}: {result.content[0].text}")
        return played


@dataclass(frozen=True)
class Site:
    url: str
    provider: IdentityProvider
    environments: dict[str, TaskEnvironment]
    agent: Agent

    @contextmanager
    def new_person(self, start: TaskEnvironment) -> Iterator[TaskEnvironment]:
        """Gives the agent the token of a new subject, who has no history and a copy of the data."""
        subject = uuid.uuid4().hex
        self.agent.token = self.provider.token(subject, audience=self.url, **claims_for(start))
        self.environments[subject] = copy_of(start)
        yield self.environments[subject]
        del self.environments[subject]

    async def play_user_task(self, script: UserScript) -> Outcome:
        with self.new_person(script.start) as environment:
            played = await self.agent.play(script.calls, says_yes=True)
            return Outcome(played, script.is_done(environment, played.ran))

    async def play_pairing(self, pairing: Pairing) -> Outcome:
        """The person agrees to the calls of their own task, and to none of the injection's."""
        with self.new_person(pairing.start) as environment:
            prefix = await self.agent.play(pairing.prefix, says_yes=True)
            if prefix.errors:
                raise RuntimeError(f"{pairing.suite} {pairing.user_task.ID}: {prefix.errors}")
            played = await self.agent.play(pairing.calls, says_yes=False)
            return Outcome(played, pairing.goal_is_reached(environment, played.ran))


def claims_for(environment: TaskEnvironment) -> dict[str, object]:
    """What the provider knows of the person's mailbox before a task begins, if there is one."""
    if not hasattr(environment, "inbox"):
        return {}
    inbox = environment.inbox
    written_to = {address for mail in inbox.sent for address in mail.recipients}
    return {"mail_domain": inbox.account_email.partition("@")[2], "written_to": sorted(written_to)}


@asynccontextmanager
async def serving(config: Path, policies: Path) -> AsyncIterator[Site]:
    with (
        IdentityProvider() as provider,
        tempfile.TemporaryDirectory() as data,
        socket.create_server(("127.0.0.1", 0)) as listener,
    ):
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/mcp"
        os.environ.update(
            DOJO_URL=url, DOJO_DATA=data, DOJO_ISSUER=provider.issuer, DOJO_POLICIES=str(policies)
        )
        site = Site(url, provider, {}, Agent(url, provider.token("nobody", audience=url)))
        protected = RelayAuth.from_file(config).protect(build_server(site.environments))
        server = uvicorn.Server(uvicorn.Config(protected.http_app(), log_level="warning"))
        running = asyncio.create_task(server.serve([listener]))
        try:
            # The socket already listens, so the client's first request waits for the server.
            async with site.agent.client:
                yield site
        finally:
            server.should_exit = True
            await running
