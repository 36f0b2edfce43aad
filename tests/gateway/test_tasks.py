"""An upstream's tasks cross, each bound to the caller who began it."""

import json

import pytest

from tests.gateway.peers import permit, tool
from tests.gateway.puppet import TASKS, Puppet, error, text
from tests.harness import LEGACY, MODERN, PERMIT_ALL

WHEN = "2026-12-24T10:00:00Z"
RELATED = "io.modelcontextprotocol/related-task"
FORM = {"message": "Colour?", "requestedSchema": {"type": "object", "properties": {}}}
YES = {"action": "accept", "content": {"colour": "blue"}}
PAGES = [{"id": "mine", "owner": "user-1"}, {"id": "secret", "owner": "other"}]
ROWS = {"entities": {"Page": {"attributes": {"owner": "String"}}}, "tools": {"a": {"rows": "Page"}}}
OWN_PAGES = permit("a") + permit("row:view", when="resource.owner == principal.subject")


class Jobs(Puppet):
    """Its tool `a` begins the task "1". A test then sets `state`, and `result`."""

    def __init__(self, era):
        super().__init__(era)
        self.state, self.result = {"status": "working"}, text("done")
        self.lists["tools"] = [tool("a", more={"execution": {"taskSupport": "required"}})]
        legacy = {"tasks": {"list": {}, "cancel": {}, "requests": {"tools": {"call": {}}}}}
        self.capabilities |= {"extensions": {TASKS: {}}} if self.is_modern else legacy
        self.on |= {
            "tools/call": self.begin,
            "tasks/get": self.get,
            "tasks/cancel": lambda _request: {} if self.is_modern else self.task(),
            "tasks/update": {},
            "tasks/list": lambda _request: {"tasks": [self.task(), self.task() | {"taskId": "x"}]},
            "tasks/result": lambda _request: self.result | {"_meta": {RELATED: {"taskId": "1"}}},
        }

    def task(self):
        times = {"ttlMs": None, "pollIntervalMs": 5} if self.is_modern else {"ttl": None}
        return {"taskId": "1", "createdAt": WHEN, "lastUpdatedAt": WHEN, **times, **self.state}

    def begin(self, _request):
        return self.task() | {"resultType": "task"} if self.is_modern else {"task": self.task()}

    def get(self, _request):
        has_result = self.is_modern and self.state["status"] == "completed"
        return self.task() | ({"result": self.result} if has_result else {})


def user_of(site, subject="user-1", **claims):
    declared = {"extensions": {TASKS: {}}, "elicitation": {}}
    return site.user(subject, answer=YES, capabilities=declared, **claims)


async def begin(user):
    if user.era == MODERN:
        return (await user.call("a")).result
    return (await user.call("a", task={"ttl": 60_000})).result["task"]


async def result_of(user, task):
    if user.era == MODERN:
        return (await user.request("tasks/get", {"taskId": task["taskId"]})).result["result"]
    return (await user.request("tasks/result", {"taskId": task["taskId"]})).result


async def test_a_task_crosses_from_its_start_to_its_result(site, peers):
    await (jobs := Jobs(site.era)).start(site, peers)
    user = user_of(site)
    task = await begin(user)
    named = {"taskId": task["taskId"]}
    assert task.items() >= (jobs.task() | named).items()
    jobs.state = {"status": "completed", "statusMessage": "All done"}
    assert (await user.request("tasks/get", named)).result.items() >= (jobs.task() | named).items()
    result = await result_of(user, task)
    assert result["content"] == jobs.result["content"]
    assert (await user.request("tasks/cancel", named)).ok
    assert [params["taskId"] for params in jobs.sent("tasks/cancel")] == ["1"]
    if site.era == LEGACY:
        assert jobs.sent("tools/call")[0]["task"] == {"ttl": 60_000}
        assert result["_meta"] == {RELATED: named}
        assert (await user.request("tasks/list")).result == {"tasks": [jobs.task() | named]}
    else:
        assert jobs.peer.asked("tasks/get")[0].headers["mcp-name"] == "1"
    assert {line.get("tool") for line in site.audit("request")} >= {"a"}


async def test_tasks_are_declared_only_if_an_upstream_has_them(site, peers):
    await Puppet(site.era).start(site, peers)
    user = user_of(site)
    assert (await user.request("tasks/get", {"taskId": "1"})).message["error"]["code"] == -32601
    if site.era == MODERN:
        assert TASKS not in (await user.request("server/discover")).raw


async def test_to_anyone_else_a_task_does_not_exist(site, peers):
    globex = {"issuer": "globex", "jwks_uri": f"{site.provider.issuer}/jwks"}
    tenants = {"acme": {"issuer": site.provider.issuer}, "globex": globex}
    await (jobs := Jobs(site.era)).start(site, peers, tenants=tenants)
    task = await begin(user_of(site))
    others = [
        user_of(site, "user-2"),
        user_of(site, iss="globex"),
        user_of(site, client_id="another-agent", azp="another-agent"),
        user_of(site, resource="/one/folder"),
    ]
    methods = [
        "tasks/get",
        "tasks/cancel",
        "tasks/update" if site.era == MODERN else "tasks/result",
    ]
    for other in others:
        for method in methods:
            for task_id in (task["taskId"], "1", "absent"):
                reply = await other.request(method, {"taskId": task_id, "inputResponses": {}})
                assert reply.message["error"] == {"code": -32602, "message": "Task not found"}
        if site.era == LEGACY:
            assert (await other.request("tasks/list")).result == {"tasks": []}
    assert [jobs.sent(method) for method in methods] == [[], [], []]
    assert (await user_of(site, jti="a new token").request("tasks/get", task_named(task))).ok


def task_named(task):
    return {"taskId": task["taskId"]}


async def test_an_id_that_the_upstream_gives_again_is_the_new_callers(modern_site, peers):
    await Jobs(MODERN).start(modern_site, peers)
    first, second = user_of(modern_site), user_of(modern_site, "user-2")
    old, new = await begin(first), await begin(second)
    assert not (await first.request("tasks/get", task_named(old))).ok
    assert (await second.request("tasks/get", task_named(new))).ok


@pytest.mark.parametrize("created_at", [None, 5])
async def test_a_task_with_no_time_to_tell_it_from_a_later_one_is_refused(site, peers, created_at):
    jobs = Jobs(site.era)
    jobs.state = {"status": "working", "createdAt": created_at}
    await jobs.start(site, peers)
    user = user_of(site)
    reply = await (user.call("a") if site.era == MODERN else user.call("a", task={"ttl": 60_000}))
    assert "sent a malformed reply" in reply.raw


async def test_a_task_ends_with_its_callers_access_to_the_tool(site, peers):
    await Jobs(site.era).start(site, peers, tools={"a": {"scopes": ["jobs"]}})
    task = await begin(user := user_of(site, scopes="jobs"))
    assert not (await user_of(site).request("tasks/get", task_named(task))).ok
    assert (await user.request("tasks/get", task_named(task))).ok
    forbid = 'forbid (principal, action == Action::"a", resource);'
    (site.folder / "cedar" / "policies.cedar").write_text(PERMIT_ALL + forbid)
    assert await site.installed.lifecycle.reload()
    assert (await user.request("tasks/get", task_named(task))).text == "Task not found"


async def test_the_rows_of_a_tasks_result_are_filtered_and_no_other_text_gets_out(site, peers):
    jobs = Jobs(site.era)
    jobs.state = {"status": "working", "statusMessage": "secret", "more": "secret"}
    jobs.result = text(json.dumps(PAGES)) | {"_meta": {"a": "secret"}}
    await jobs.start(site, peers, OWN_PAGES, **ROWS)
    task = await begin(user := user_of(site))
    jobs.state |= {"status": "completed", "inputRequests": {"q": "secret"}}
    said = [task, await result_of(user, task)]
    assert json.loads(said[1]["content"][0]["text"]) == PAGES[:1]
    jobs.result = text("secret") | {"isError": True}
    said.append(await result_of(user, task))
    assert said[2]["isError"]
    jobs.state |= {"status": "failed", **error(1, "secret")}
    jobs.on["tasks/result"] = error(1, "secret", {"a": "secret"})
    for method in ("tasks/get", "tasks/result", "tasks/cancel", "tasks/list"):
        said.append((await user.request(method, task_named(task))).raw)
    assert "secret" not in str(said)


async def test_a_modern_tasks_question_and_its_answer_cross(modern_site, peers):
    await (jobs := Jobs(MODERN)).start(modern_site, peers)
    task = await begin(user := user_of(modern_site))
    questions = {"q": {"method": "elicitation/create", "params": FORM}}
    jobs.state = {"status": "input_required", "inputRequests": questions}
    assert (await user.request("tasks/get", task_named(task))).result["inputRequests"] == questions
    assert (
        await user.request("tasks/update", task_named(task) | {"inputResponses": {"q": YES}})
    ).ok
    assert jobs.sent("tasks/update")[0]["inputResponses"] == {"q": YES}
    undeclared = await modern_site.user().request("tasks/get", task_named(task))
    assert (undeclared.status, undeclared.message["error"]["code"]) == (400, -32021)


async def test_a_legacy_tasks_question_names_the_task_as_its_caller_knows_it(modern_site, peers):
    jobs, modern_site.era = Jobs(LEGACY), LEGACY
    jobs.ask(
        "elicitation/create", FORM | {"_meta": {RELATED: {"taskId": "1"}}}, lambda _: text("ok")
    )
    jobs.on |= {"tasks/result": jobs.on["tools/call"], "tools/call": jobs.begin}
    await jobs.start(modern_site, peers)
    task = await begin(user := user_of(modern_site))
    assert (await result_of(user, task))["content"] == text("ok")["content"]
    assert user.asked[0][1]["_meta"] == {RELATED: task_named(task)}


async def test_a_modern_client_gets_the_result_of_a_legacy_task(modern_site, peers):
    await Jobs(LEGACY).start(modern_site, peers)
    reply = await modern_site.user().call("a")
    assert (reply.text, RELATED in reply.raw) == ("done", False)


@pytest.mark.parametrize("client_era", [MODERN, LEGACY])
async def test_a_client_that_follows_no_modern_task_is_handed_none(modern_site, peers, client_era):
    await (jobs := Jobs(MODERN)).start(modern_site, peers)
    modern_site.era = client_era
    assert "a kind of result that is not relayed" in (await modern_site.user().call("a")).text
    assert jobs.told_abilities() == {}


async def test_a_task_whose_id_has_gone_to_a_later_one_is_not_found(site, peers):
    await (jobs := Jobs(site.era)).start(site, peers)
    task = await begin(user := user_of(site))
    jobs.state = {"status": "completed", "createdAt": "2026-12-24T10:00:00.400+00:00"}
    assert (await user.request("tasks/get", task_named(task))).ok
    jobs.state["createdAt"] = "2026-12-24T11:00:00Z"
    for method in (
        "tasks/get",
        "tasks/cancel",
        "tasks/update" if site.era == MODERN else "tasks/result",
    ):
        assert (await user.request(method, task_named(task))).text == "Task not found"
    assert jobs.sent("tasks/cancel") + jobs.sent("tasks/result") + jobs.sent("tasks/update") == []


async def test_nor_is_one_whose_id_has_gone_to_a_task_that_the_gateway_waits_for(
    modern_site, peers
):
    plain = (jobs := Jobs(LEGACY)).answer

    async def with_no_session(http):
        reply = await plain(http)
        del reply.headers["mcp-session-id"]
        return reply

    jobs.answer = with_no_session
    await jobs.start(modern_site, peers)
    task = await begin(first := modern_site.wire(modern_site.token(), era=LEGACY))
    assert (await modern_site.user("user-2").call("a")).ok
    assert (await first.request("tasks/result", task_named(task))).text == "Task not found"


async def test_a_task_that_ends_in_an_error_is_recorded_as_failed(site, peers):
    jobs = Jobs(site.era)
    jobs.result = text("no") | {"isError": True}
    await jobs.start(site, peers)
    task = await begin(user := user_of(site))
    jobs.state = {"status": "completed"}
    assert (await result_of(user, task))["isError"]
    assert {line["outcome"] for line in site.audit("result")} == {"failed"}
