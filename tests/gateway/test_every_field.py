"""Each field of each message in both eras' schemas crosses the gateway, or is withheld on purpose.

The messages are made at random from the MCP SDK's own models of the two schemas, so a field that a
later SDK adds is tried too. What the caller gets is compared with what the upstream has sent.
"""

import random
import re
from functools import cache
from importlib import import_module

import pytest
from mcp_types import methods

from relayauth.gateway.source import FRESH_SECONDS
from tests.gateway.peers import tool
from tests.gateway.puppet import error, text
from tests.harness import LEGACY, MODERN, ROOT

ALL_QUESTIONS = {"elicitation": {"form": {}, "url": {}}, "sampling": {"context": {}, "tools": {}}}
SERVER_INFO = "io.modelcontextprotocol/serverInfo"
TEXTS = ["a", "Zoë Ω 😀", 'two\nlines, "quoted"', "\u2028\x00"]
FIXED = {"resultType": "complete", "uri": "test://read", "url": "https://example.com/page"}
FIXED |= {"blob": "AAEC", "data": "AAEC", "src": "https://example.com/icon.png"}


@pytest.fixture(params=range(3))
def seed(request):
    return request.param


@cache
def schema_of(era, name):
    module = import_module(f"mcp_types._v{era.replace('-', '_')}")
    return getattr(module, name).model_json_schema(by_alias=True)


class Maker:
    """Makes instances of a schema until each field that it can reach has been in one."""

    def __init__(self, seed, era, name):
        self.random, self.schema = random.Random(f"{seed} {era} {name}"), schema_of(era, name)
        definitions = {name: self.schema, **self.schema.get("$defs", {})}
        self.unseen = {
            (definition.get("title"), field)
            for definition in definitions.values()
            for field in definition.get("properties", ())
        }

    def __iter__(self):
        for _ in range(400):
            before, made = len(self.unseen), self.make(self.schema)
            if len(self.unseen) < before:
                yield made
            if not self.unseen:
                return
        pytest.fail(f"never made: {self.unseen}")

    def make(self, schema, field=None, depth=0):
        pick = self.random.choice
        if reference := schema.get("$ref"):
            return self.make(self.schema["$defs"][reference.rpartition("/")[2]], field, depth)
        if choices := schema.get("anyOf") or schema.get("oneOf"):
            return self.make(pick([c for c in choices if c.get("type") != "null"]), field, depth)
        if "const" in schema or "enum" in schema:
            return pick(schema.get("enum") or [schema["const"]])
        match schema.get("type"):
            case "object":
                return self.make_an_object(schema, depth)
            case "array":
                many = self.random.randint(1, 3) if depth < 8 else 0
                return [self.make(schema["items"], None, depth + 1) for _ in range(many)]
            case "string":
                return FIXED.get(field) or pick(TEXTS)
            case "integer":
                return pick([0, 1, 2**40])
            case "number":
                return pick([0.25, 1])
            case "boolean":
                return pick([True, False])
        return pick([{"k": [None, 1.5, 2**70, {"é": ""}]}, {}, {"k": "v"}])

    def make_an_object(self, schema, depth):
        made = {}
        for field, inner in schema.get("properties", {}).items():
            if field in schema.get("required", ()) or self.random.random() < 0.7:
                made[field] = self.make(inner, field, depth + 1)
                self.unseen.discard((schema.get("title"), field))
        if (further := schema.get("additionalProperties")) and depth < 8:
            made["example.com/more"] = self.make(
                {} if further is True else further, None, depth + 1
            )
        return made


def without(value, *keys):
    return {key: member for key, member in value.items() if key not in keys}


def less_the_hops_own(result):
    """Each hop has its own envelope, and names its own server."""
    meta = without(result.get("_meta", {}), SERVER_INFO)
    kept = without(result, "resultType", "cacheScope", "_meta")
    return kept | ({"_meta": meta} if meta else {})


@pytest.mark.parametrize(
    ("method", "params", "model"),
    [
        ("tools/call", {"name": "a"}, "CallToolResult"),
        ("resources/read", {"uri": "test://read"}, "ReadResourceResult"),
        ("prompts/get", {"name": "p"}, "GetPromptResult"),
        (
            "completion/complete",
            {"ref": {"type": "ref/prompt", "name": "p"}, "argument": {"name": "x", "value": ""}},
            "CompleteResult",
        ),
    ],
    ids=["call", "read", "prompt", "completion"],
)
async def test_a_result_crosses_whole(site, peers, puppet, seed, method, params, model):
    puppet.lists |= {"prompts": [{"name": "p"}], "resources": [{"name": "r", "uri": "test://read"}]}
    await puppet.start(site, peers)
    user = site.user()
    for made in Maker(seed, puppet.era, model):
        puppet.on[method] = made = made | {"unheardOf": {"deep": [None]}}
        given, expected = (await user.request(method, params)).result, less_the_hops_own(made)
        if site.era == LEGACY:
            expected.pop("ttlMs", None)
            assert given.keys().isdisjoint(("resultType", "cacheScope"))
        else:
            assert (given["resultType"], given["_meta"][SERVER_INFO]["name"]) == (
                "complete",
                "gateway",
            )
            if method == "resources/read":
                expected.setdefault("ttlMs", 0)
                assert given["cacheScope"] == "private"
        assert less_the_hops_own(given) == expected


@pytest.mark.parametrize(
    ("method", "key", "model"),
    [
        ("tools/list", "tools", "Tool"),
        ("prompts/list", "prompts", "Prompt"),
        ("resources/list", "resources", "Resource"),
        ("resources/templates/list", "resourceTemplates", "ResourceTemplate"),
    ],
    ids=["tools", "prompts", "resources", "templates"],
)
async def test_an_entry_of_a_list_crosses_but_for_its_meta(
    site, peers, puppet, seed, method, key, model
):
    await puppet.start(site, peers)
    entries = puppet.lists[key] = list(Maker(seed, puppet.era, model))
    for number, entry in enumerate(entries):
        entry["name"] = f"entry-{number}"
        own = {"uri": f"test://{number}", "uriTemplate": f"test://{number}/{{id}}"}
        entry |= {field: value for field, value in own.items() if field in entry}
        for field in entry.keys() & {"inputSchema", "outputSchema"}:
            entry[field] = tool("", ["n"], n="integer")["inputSchema"] | {"example.com/more": 1}
    site.clock.advance(FRESH_SECONDS)
    given = (await site.user().request(method)).result[key]
    only_legacy = ("execution",) if site.era == MODERN else ()
    expected = [without(entry, "_meta", *only_legacy) for entry in entries]
    assert [without(entry, "_meta") for entry in given] == expected
    assert all(entry["_meta"] == {"fastmcp": {"tags": []}} for entry in given)


@pytest.mark.parametrize(
    ("method", "model"),
    [
        ("notifications/progress", "ProgressNotificationParams"),
        ("notifications/message", "LoggingMessageNotificationParams"),
    ],
    ids=["progress", "log"],
)
async def test_a_notification_crosses_whole(site, peers, puppet, seed, method, model):
    made = list(Maker(seed, puppet.era, model))

    def with_token(params, token):
        return params | {"progressToken": token} if "progressToken" in params else params

    async def work(request):
        for params in made:
            token = request["params"]["_meta"]["progressToken"]
            yield {"method": method, "params": with_token(params, token)}
        yield text("done")

    puppet.on["tools/call"] = work
    await puppet.start(site, peers)
    meta = {"progressToken": "mine", "io.modelcontextprotocol/logLevel": "debug"}
    reply = await site.user().call("a", _meta=meta)
    assert [note["params"] for note in reply.messages[:-1]] == [with_token(p, "mine") for p in made]


@pytest.mark.parametrize(
    ("method", "model", "answer_model"),
    [
        ("elicitation/create", "ElicitRequestFormParams", "ElicitResult"),
        ("elicitation/create", "ElicitRequestURLParams", "ElicitResult"),
        ("sampling/createMessage", "CreateMessageRequestParams", "CreateMessageResult"),
    ],
    ids=["form", "url", "sampling"],
)
async def test_a_question_and_its_answer_cross_whole(
    site, peers, puppet, seed, method, model, answer_model
):
    await puppet.start(site, peers)
    questions = list(Maker(seed, puppet.era, model))
    answers = list(Maker(seed, site.era, answer_model))
    user = site.user(capabilities=ALL_QUESTIONS)
    for number in range(max(len(questions), len(answers))):
        question, user.answer = questions[number % len(questions)], answers[number % len(answers)]
        puppet.ask(method, question, lambda answer: {"content": [], "structuredContent": answer})
        reply = await user.call("a")
        assert reply.result["structuredContent"] == without(user.answer, "_meta")
        (asked_by, asked), expected = user.asked[-1], question
        if (site.era, puppet.era) == (MODERN, LEGACY):
            expected = without(question, "_meta", "task", "elicitationId")
        elif (site.era, puppet.era, question.get("mode")) == (LEGACY, MODERN, "url"):
            expected = question | {"elicitationId": asked["elicitationId"]}
        assert (asked_by, asked) == (method, expected)


async def test_an_error_crosses_whole(site, peers, puppet, seed):
    await puppet.start(site, peers)
    user = site.user()
    for made in Maker(seed, puppet.era, "Error"):
        for code in (-32602, -32603, 7):
            puppet.on["tools/call"] = sent = error(code, made["message"], made.get("data"))
            assert (await user.call("a")).message["error"] == sent["error"]


def test_the_manual_says_what_becomes_of_each_method():
    tables = ("CLIENT_REQUESTS", "CLIENT_NOTIFICATIONS", "SERVER_REQUESTS", "SERVER_NOTIFICATIONS")
    known = {method for table in tables for method, _ in getattr(methods, table)}
    known |= {f"tasks/{verb}" for verb in ("get", "result", "list", "cancel", "update")}
    manual = (ROOT / "docs/reference/gateway.md").read_text()
    named = set(re.findall(r"`([\w/]+)`", manual.partition("### What crosses")[2]))
    assert {
        m for m in known if m not in named and m.removeprefix("notifications/") not in named
    } == set()
