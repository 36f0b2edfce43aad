"""`check`, `test`, `explain`, `diff` and AuthZEN know of approvals, and the manual's page works."""

import asyncio
import json
import runpy

import pytest

from tests.approvals.desk import HUGE, LARGE, MANAGERS, POLICIES
from tests.approvals.test_webhook import SECRET
from tests.gateway.peers import answering
from tests.harness import PERMIT_ALL, eventually
from tests.review.projects import project
from tests.servers import forbid
from tests.test_docs import write_named_files

SERVER = "from tests.approvals.desk import desk_server\nmcp = desk_server([])\n"
NO_LARGE = """
invariants:
  - name: no large refund without an approval
    never: |
      (principal, action == Action::"refund", resource)
      when { context.input.amount > 500 && context.approvals == 0 }
  - name: only managers approve
    never: |
      (principal, action == Action::"approve:refund", resource)
      unless { principal in Role::"manager" && context.requester != principal.subject }
"""
DEVELOPMENT = {"issuer": "development", "shared_secret": "s" * 32, "client_id": "desk"}


def desk_project(folder, policies=POLICIES, cases=None, **config):
    usual = {
        "tools": {},
        "principal": {"roles": {"manager": []}},
        "approvals": {"link": "https://app.example/{id}"},
    }
    config = {key: value for key, value in (usual | config).items() if value is not None}
    return project(folder, policies, server=SERVER, cases=cases, **config)


def test_the_manuals_sample_passes_its_cases(tmp_path, monkeypatch, command):
    write_named_files("docs/reference/approvals.md", tmp_path)
    monkeypatch.chdir(tmp_path)
    assert command("check", "--fix", "--strict").code == 0
    outcome = command("test", "--strict")
    assert (outcome.code, "6 passed, 0 failed" in outcome.out) == (0, True), outcome.out


async def test_the_manuals_receiver_posts_to_a_chat_room(
    desk, peers, tmp_path_factory, monkeypatch
):
    async def room(_request):
        return {}

    write_named_files("docs/reference/approvals.md", folder := tmp_path_factory.mktemp("recipe"))
    chat = await peers(answering(room), "/room")
    for name, value in {"HOOK_SECRET": SECRET, "CHAT_URL": chat.url, "no_proxy": "*"}.items():
        monkeypatch.setenv(name, value)
    receiver = await peers(lambda: runpy.run_path(folder / "chat_hook.py")["app"], "/approvals")
    await desk.start(approvals={"notify": {"url": receiver.url, "secret": SECRET}})
    id_ = await desk.open(subject="<!channel>")
    (posted,) = await eventually(lambda: chat.seen)
    url = f"{desk.site.origin}/oauth/approvals/{id_}"
    assert posted.body == {"text": f"&lt;!channel&gt; asks to run refund: {url}"}


@pytest.mark.parametrize(
    ("policies", "config", "message"),
    [
        (PERMIT_ALL + LARGE, {"approvals": None}, "approvals"),
        (PERMIT_ALL + MANAGERS, {"approvals": None}, "approvals"),
        (
            PERMIT_ALL + forbid("refund", "context has approvals"),
            {"approvals": None},
            "never holds",
        ),
        (PERMIT_ALL + LARGE, {}, "nobody can answer its requests"),
        (POLICIES + MANAGERS.replace("refund", "refnud"), {}, 'did you mean "approve:refund"?'),
        (POLICIES + forbid("refund", 'context.requester == "a"'), {}, "requester"),
        (POLICIES, {"approvals": {}}, "cannot sign in to the pages"),
        (POLICIES, {"approvals": {}, "tenants": {"dev": DEVELOPMENT}}, "cannot sign in"),
        (POLICIES, {"approvals": {"link": "https://app.example"}}, "needs {id}"),
        (POLICIES, {"approvals": {"expires": "8d"}}, "approvals.expires"),
        (
            POLICIES,
            {"approvals": {"notify": {"url": "https://a.example", "secret": "abc"}}},
            "24 bytes",
        ),
        (
            POLICIES,
            {"approvals": {"notify": {"url": "http://a.example", "secret": SECRET}}},
            "https",
        ),
        (POLICIES, {"scopes": {"connect": "approvals:decide"}}, "refused for MCP"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_mistake_is_named(tmp_path, command, policies, config, message):
    outcome = command("check", desk_project(tmp_path, policies, **config), "--fix", "--strict")
    assert (outcome.code != 0, message in outcome.out + outcome.err) == (True, True), outcome


@pytest.mark.parametrize(
    ("policies", "broken"),
    [
        (POLICIES, None),
        (POLICIES.replace("> 500 ", "> 600 "), "no large refund"),
        (
            POLICIES + 'permit (principal, action == Action::"approve:refund", resource);',
            "only managers",
        ),
    ],
    ids=["sound", "wider", "anyone"],
)
def test_invariants_cover_approvals(tmp_path, command, policies, broken):
    outcome = command("test", desk_project(tmp_path, policies, NO_LARGE))
    assert (outcome.code, (broken or "") in outcome.out) == (int(bool(broken)), True), outcome


def test_a_case_cannot_show_that_someone_approves_another_tenants_call(tmp_path, command):
    cases = """
callers:
  clerk: {tenant: globex, claims: {}}
  boss: {tenant: acme, claims: {roles: [manager]}}
cases:
  - {caller: boss, call: "approve:refund", arguments: {amount: 1}, requester: clerk, expect: allow}
"""
    tenants = {name: {"issuer": f"https://sso.{name}.example"} for name in ("acme", "globex")}
    outcome = command("test", desk_project(tmp_path, cases=cases, tenants=tenants))
    assert (outcome.code != 0, "of another tenant" in outcome.out + outcome.err) == (True, True)


def test_diff_shows_fewer_approvals_and_more_approvers(tmp_path, command):
    def newly_allowed(name, policies):
        sides = desk_project(tmp_path / "old"), desk_project(tmp_path / name, policies)
        return json.loads(command("diff", *sides, "--json").out)["newly_allowed"]

    assert newly_allowed("same", POLICIES.replace(">= 2", "> 1")) == []
    (fewer,) = newly_allowed("fewer", POLICIES.replace(">= 2", ">= 1"))
    assert (fewer["action"], fewer["approvals"]) == ("refund", 1)
    anyone = PERMIT_ALL + LARGE + HUGE + MANAGERS.replace(' in Role::"manager"', "")
    assert {change["action"] for change in newly_allowed("anyone", anyone)} == {"approve:refund"}


def test_explain_says_how_many_approvals_it_would_take(tmp_path, command):
    config = desk_project(tmp_path, cases="callers: {ann: {claims: {roles: [manager]}}}")
    asked = ("explain", config, "--caller", "ann", "--arguments", '{"amount": 6000}', "--call")
    assert "it would take: 2 approvals" in command(*asked, "refund").out
    assert "decision: allow" in command(*asked, "refund", "--approvals", 2).out
    assert "decision: allow" in command(*asked, "approve:refund").out
    assert "own call" in command(*asked, "approve:refund", "--requester", "ann").out


def test_explain_refuses_approvals_that_could_have_no_effect(tmp_path, command):
    config = desk_project(tmp_path, PERMIT_ALL, "callers: {ann: {claims: {}}}", approvals=None)
    outcome = command("explain", config, "--caller", "ann", "--call", "refund", "--approvals", 1)
    assert (outcome.code, "`approvals` section" in outcome.err) == (2, True)


async def test_diff_replays_a_call_with_the_approvals_that_it_had(desk, tmp_path, command):
    await desk.start()
    await desk.approved()
    assert (await desk.refund()).ok
    sides = (
        desk_project(tmp_path / "old"),
        desk_project(tmp_path / "new", POLICIES.replace(">= 1", ">= 2")),
    )
    flags = ("--audit", desk.site.folder / "audit.jsonl", "--json")
    replayed = json.loads((await asyncio.to_thread(command, "diff", *sides, *flags)).out)["audit"]
    assert (replayed["replayed"], len(replayed["newly_denied"]), replayed["newly_allowed"]) == (
        2,
        2,
        [],
    )


async def test_authzen_says_how_many_and_opens_nothing(desk):
    await desk.start(decisions={"scope": "ask"})
    question = {
        "subject": {"type": "user", "id": "clerk"},
        "action": {"name": "refund", "properties": {"amount": 6000}},
        "resource": {"type": "Server", "id": "desk"},
        "context": {"approvals": 2},
    }
    headers = {"Authorization": f"Bearer {desk.site.token('app', scopes='ask')}"}
    reply = await desk.site.http.post(
        f"{desk.site.origin}/access/v1/evaluation", json=question, headers=headers
    )
    assert (reply.json()["decision"], reply.json()["context"]["approvals"]) == (False, 2)
    assert await desk.inbox() == []
