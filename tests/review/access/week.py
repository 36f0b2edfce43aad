"""A week of seeded traffic at a copy of examples/support_desk, with planted answers.

    python -m tests.review.access.week FOLDER > answers.json

The folder gets the example and its rotated audit log. The answers go to standard output. They come
from the script of the week and from what the server replied, and never from the log.
"""

import argparse
import asyncio
import csv
import gzip
import json
import logging
import os
import random
import shutil
import socket
import uuid
from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from pathlib import Path
from unittest import mock

import httpx2
import sqlalchemy as sa
from ruamel.yaml import YAML

from relayauth.auth import protect
from relayauth.config.load import load_settings
from relayauth.loading.server import load_server
from relayauth.testing import IdentityProvider
from tests.harness import MODERN, ROOT, Wire, serving

ASSISTANT, REPORTER = "desk-assistant", "report-builder"
CONNECT, ADMIN, DECIDE = "desk:connect", "desk:admin", "approvals:decide"
SCOPE_OF = {
    "list_tickets": "tickets:read",
    "search_tickets": "tickets:read",
    "get_ticket": "tickets:read",
    "export_tickets": "tickets:export",
    "refund": "refunds:write",
    "send_email": "mail:send",
}
TOOL_SCOPES = sorted(set(SCOPE_OF.values()))
TOKEN_SCOPES = {ASSISTANT: [CONNECT, *TOOL_SCOPES], REPORTER: [CONNECT, ADMIN]}

AUDITORS = """
@id("auditors-export")
permit (
  principal in Role::"auditor",
  action == Action::"export_tickets",
  resource
)
when { context.token has acr && context.token.acr == "audit" };
"""

RECORD = 157
"""The ticket that only some people see. No list reaches it, and no ordinary search finds it."""
TICKETS = {"emea": range(101, 117), "apac": range(117, 133), "berlin": range(133, 149)}
WORDS = ("invoice", "delivery", "warranty", "password")
YES = {"action": "accept", "content": {"confirm": True}}


@dataclass(frozen=True)
class Worker:
    roles: tuple[str, ...]
    groups: tuple[str, ...]
    team: str | None
    """Whose tickets they ask for."""
    tools: tuple[str, ...]


_EVERYDAY = ("list_tickets", "search_tickets", "get_ticket", "refund", "send_email")
WORKERS = {
    "emea-1": Worker(("support",), ("emea",), "emea", _EVERYDAY),
    "emea-2": Worker(("support",), ("emea", "apac"), "emea", ("get_ticket", "refund")),
    "berlin-1": Worker(("support",), ("berlin",), "berlin", _EVERYDAY),
    "apac-1": Worker(("support", "auditor"), ("apac",), "apac", _EVERYDAY[:3]),
    "billing-1": Worker(("billing",), ("support",), "apac", ("get_ticket", "refund")),
    "billing-2": Worker(("billing",), ("apac",), "apac", ("search_tickets", "send_email")),
    "manager-emea": Worker(("manager",), ("emea",), "emea", ("list_tickets", "get_ticket")),
    "manager-apac": Worker(("manager",), ("apac",), "apac", ("list_tickets", "get_ticket")),
    "trainee-1": Worker(("support",), (), None, ("send_email",)),
}
UNUSED_MEMBERSHIPS = {
    "emea-2": ["group apac"],
    "apac-1": ["role auditor"],
    "billing-2": ["role billing"],
    "manager-apac": ["role manager"],
}


class Desk:
    """The people at work, on a clock that only they move."""

    def __init__(self, provider, http, url, seed):
        self.provider, self.http, self.url = provider, http, url
        self.random = random.Random(seed)
        self.subjects = {
            name: str(uuid.UUID(int=self.random.getrandbits(128), version=4)) for name in WORKERS
        }
        self.now = 0.0
        self.calls = defaultdict(Counter)
        self.scopes_used = defaultdict(set)
        """By person, and by client."""
        self.scopes_held = defaultdict(set)
        self.saw_the_record = set()

    def token(self, name, client=ASSISTANT, scopes=None, signed_in_hours_ago=1.0):
        worker, scopes = WORKERS[name], scopes or TOKEN_SCOPES[client]
        self.scopes_held[name].update(scopes, TOOL_SCOPES if ADMIN in scopes else ())
        return self.provider.token(
            self.subjects[name],
            audience=self.url,
            scopes=scopes,
            client_id=client,
            preferred_username=name,
            roles=list(worker.roles),
            groups=list(worker.groups),
            amr=["pwd", "mfa"],
            auth_time=int(self.now - signed_in_hours_ago * 3600) // 1800 * 1800,
            iat=int(self.now) - 5,
            exp=int(self.now) + 3600,
        )

    async def call(self, name, tool, arguments, client=ASSISTANT, **token):
        wire = Wire(self.http, self.url, self.token(name, client, **token), MODERN, answer=YES)
        reply = await wire.call(tool, arguments)
        if reply.ok:
            self.calls[name][tool] += 1
            self._note_use(name, client, CONNECT, SCOPE_OF[tool])
            if RECORD in _ids_in(tool, reply):
                self.saw_the_record.add(name)
        return reply

    async def must(self, name, tool, arguments, client=ASSISTANT):
        reply = await self.call(name, tool, arguments, client)
        assert reply.ok, (name, tool, reply.raw)

    async def lists(self, name):
        await Wire(self.http, self.url, self.token(name), MODERN).tools()
        self._note_use(name, ASSISTANT, CONNECT)

    async def works(self, name, tool):
        ticket = self.random.choice(TICKETS.get(WORKERS[name].team, [0]))
        arguments = {
            "list_tickets": {"limit": 5, "offset": self.random.randrange(5)},
            "search_tickets": {"text": self.random.choice(WORDS)},
            "get_ticket": {"id": ticket},
            "refund": {"ticket": ticket, "amount": 1},
            "send_email": {"to": f"customer-{ticket}@example.com", "text": "We are on it."},
        }
        await self.must(name, tool, arguments[tool])

    async def has_a_large_refund_approved(self):
        refund = {"ticket": 104, "amount": 480}
        waiting = await self.call("emea-1", "refund", refund)
        request = waiting.result["_meta"]["relayauth/approval"]["id"]
        self.now += 300
        token = self.token("manager-emea", scopes=[DECIDE])
        reply = await self.http.post(
            f"{self.url.removesuffix('mcp')}approvals/v1/requests/{request}",
            json={"decision": "approve"},
            headers={"Authorization": f"Bearer {token}"},
        )
        assert reply.status_code == 200, reply.text
        self.calls["manager-emea"]["approve:refund"] += 1
        self._note_use("manager-emea", ASSISTANT, DECIDE)
        await self.must("emea-1", "refund", refund)

    async def is_refused(self, name, tool, arguments, words, **token):
        reply = await self.call(name, tool, arguments, **token)
        assert not reply.ok and words in reply.text, reply.raw

    def _note_use(self, name, client, *scopes):
        self.scopes_used[name].update(scopes)
        self.scopes_used[client].update(scopes)


def _ids_in(tool, reply):
    if tool == "export_tickets":
        return [int(row["id"]) for row in csv.DictReader(reply.text.splitlines())]
    if tool == "list_tickets":
        return [row["id"] for row in reply.data["items"]]
    if tool == "search_tickets":
        return [hit["id"] for hit in reply.result["structuredContent"]["result"]]
    return [reply.data["id"]] if tool == "get_ticket" else []


def _script_of(desk, day, calls):
    """The deeds of one working day, each with its second of the day in UTC."""
    deeds = []
    for name, worker in WORKERS.items():
        deeds.append((desk.random.uniform(7, 8) * 3600, desk.lists, name))
        further = desk.random.choices(worker.tools, k=calls // len(WORKERS))
        for tool in (*(worker.tools if day == 0 else ()), *further):
            deeds.append((desk.random.uniform(8, 16) * 3600, desk.works, name, tool))
    record = {"id": RECORD}
    planted = {
        0: [
            (10.0, desk.must, "apac-1", "export_tickets", {}, REPORTER),
            (11.0, desk.must, "manager-apac", "list_tickets", {"limit": 5}, REPORTER),
        ],
        1: [
            (9.5, desk.must, "emea-1", "get_ticket", record),
            (9.7, desk.works, "emea-1", "send_email"),
            (13.0, _asks_for_another_teams_ticket, desk),
        ],
        2: [
            (14 + 2.3 / 60, _refunds_on_an_old_sign_in, desk),
            (14.2, desk.works, "emea-2", "refund"),
        ],
        3: [
            (10.4, desk.must, "berlin-1", "search_tickets", {"text": "lawyer"}),
            (10.9, desk.must, "billing-2", "search_tickets", {"text": "lawyer"}),
            (12.0, desk.is_refused, "trainee-1", "refund", {"ticket": 101, "amount": 5}, "Unknown"),
        ],
        4: [
            (11.0, desk.must, "billing-1", "export_tickets", {}, REPORTER),
            (16.2, desk.has_a_large_refund_approved),
        ],
    }
    deeds += [(hour * 3600, *deed) for hour, *deed in planted[day]]
    return sorted(deeds, key=lambda deed: deed[0])


async def _asks_for_another_teams_ticket(desk):
    await desk.is_refused("apac-1", "get_ticket", {"id": RECORD}, "you may not see it")
    desk.calls["apac-1"]["get_ticket"] += 1  # the call is allowed, and its row is kept back


async def _refunds_on_an_old_sign_in(desk):
    refund = {"ticket": 109, "amount": 35}
    await desk.is_refused("emea-2", "refund", refund, "Sign in again", signed_in_hours_ago=8.5)


def _copy_the_example(folder, issuer, url):
    """The copy also has scopes, two clients, and a role with a policy that nobody needs."""
    ignored = shutil.ignore_patterns(".*", "__pycache__", "*.test.yaml", "README.md")
    shutil.copytree(ROOT / "examples" / "support_desk", folder, ignore=ignored, dirs_exist_ok=True)
    yaml, path = YAML(), folder / "relayauth.yaml"
    config = yaml.load(path)
    config |= {"resource": url, "audit": "logs/audit.jsonl", "state": ".relayauth/state.db"}
    config["scopes"] = {"connect": [CONNECT], "catalog": {ADMIN: {"implies": TOOL_SCOPES}}}
    tenant = config["tenants"]["acme"]
    tenant["issuer"] = issuer
    tenant["clients"] = {ASSISTANT: {}, REPORTER: {"max_scopes": [CONNECT, ADMIN]}}
    config["principal"]["roles"]["auditor"] = []
    for tool, scope in SCOPE_OF.items():
        config["tools"].setdefault(tool, {})["scopes"] = scope
    yaml.dump(config, path)
    (folder / "cedar" / "audits.cedar").write_text(AUDITORS.lstrip())
    return path


def _add_tickets(folder):
    rows = [
        (id_, team, False, f"A question about the {WORDS[id_ % len(WORDS)]}")
        for team, ids in TICKETS.items()
        for id_ in ids
    ]
    rows.append((RECORD, "berlin", True, "Our lawyer has written"))
    engine = sa.create_engine(f"sqlite:///{folder / '.relayauth' / 'desk.db'}")
    with engine.begin() as connection:
        tickets = sa.Table("tickets", sa.MetaData(), autoload_with=connection)
        model = dict(connection.execute(tickets.select().limit(1)).mappings().one())
        for row in rows:
            own = dict(zip(("id", "team", "confidential", "subject"), row, strict=True))
            connection.execute(tickets.insert().values(model | own))
    engine.dispose()


def _rotate(log):
    """As logrotate does with `compress` and `delaycompress`."""
    for number in range(5, 1, -1):
        if (older := log.with_name(f"{log.name}.{number}.gz")).exists():
            older.rename(log.with_name(f"{log.name}.{number + 1}.gz"))
    if (first := log.with_name(f"{log.name}.1")).exists():
        log.with_name(f"{log.name}.2.gz").write_bytes(gzip.compress(first.read_bytes()))
    log.replace(first)


async def serve_a_week(folder, provider, http, monday, *, calls_a_day=45, seed=1):
    """Fills the folder, and returns the planted answers."""
    with socket.create_server(("127.0.0.1", 0)) as listener, mock.patch.dict(os.environ):
        os.environ.pop("DESK_DATABASE", None)
        url = f"http://127.0.0.1:{listener.getsockname()[1]}/mcp"
        settings = load_settings(_copy_the_example(folder, provider.issuer, url))
        desk, server = Desk(provider, http, url, seed), load_server(settings)
        desk.now = monday.timestamp() + 6 * 3600
        protect(server, settings, lambda: desk.now)
        async with serving(server.http_app(), listener):
            _add_tickets(folder)
            for day in range(5):
                if day:
                    _rotate(settings.audit)
                midnight = (monday + timedelta(days=day)).timestamp()
                for second, deed, *arguments in _script_of(desk, day, calls_a_day):
                    desk.now = max(desk.now, midnight + second)
                    await deed(*arguments)
            desk.now = (monday + timedelta(days=6, hours=10)).timestamp()
            await desk.works("berlin-1", "get_ticket")
    assert desk.saw_the_record == {"emea-1", "berlin-1", "billing-1"}
    return _answers(desk, monday)


def _answers(desk, monday):
    unused = {}
    for name in WORKERS:
        scopes = sorted(desk.scopes_held[name] - desk.scopes_used[name])
        unused[name] = [*UNUSED_MEMBERSHIPS.get(name, ()), *(f"scope {own}" for own in scopes)]
    return {
        "week": f"{monday:%Y-%m-%d} to {monday + timedelta(days=6):%Y-%m-%d}",
        "subjects": desk.subjects,
        "denied": {
            "who": "emea-2",
            "when": f"{monday + timedelta(days=2):%Y-%m-%d}T14:02Z",
            "tool": "refund",
            "policy": "refunds-need-a-strong-sign-in",
            "why": "They had a second factor, but had signed in more than 8 hours before.",
        },
        "record": {"ticket": RECORD, "seen_by": sorted(desk.saw_the_record)},
        "can_refund": sorted(WORKERS.keys() - {"trainee-1"}),
        "can_refund_the_record": ["berlin-1", "billing-1", "emea-1", "emea-2", "manager-emea"],
        "unused": unused,
        "needed_by_nobody": ["role auditor", f"scope {ADMIN}"],
        "max_scopes": {client: sorted(desk.scopes_used[client]) for client in TOKEN_SCOPES},
        "never_decided": [
            "auditors-export",
            "exports-in-business-hours",
            "nothing-confidential-for-the-crawler",
        ],
        "calls": {name: dict(counts) for name, counts in desk.calls.items()},
    }


async def _main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--calls-a-day", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    if options.folder.exists() and any(options.folder.iterdir()):
        parser.error(f"{options.folder} is not empty")
    logging.disable(logging.WARNING)
    today = datetime.combine(datetime.now(UTC).date(), time(), UTC)
    monday = today - timedelta(days=today.weekday() + 7)
    with IdentityProvider() as provider:
        async with httpx2.AsyncClient(trust_env=False) as http:
            answers = await serve_a_week(
                options.folder.resolve(),
                provider,
                http,
                monday,
                calls_a_day=options.calls_a_day,
                seed=options.seed,
            )
    print(json.dumps(answers, indent=2))


if __name__ == "__main__":
    asyncio.run(_main())
