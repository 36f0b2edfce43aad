"""An upstream over HTTP that speaks one era, with no SDK, and says just what a test tells it to."""

import asyncio
import inspect
import json
from itertools import count

from starlette.responses import JSONResponse, Response, StreamingResponse

from tests.gateway.peers import answering, start_gateway, tool
from tests.harness import MODERN, PERMIT_ALL

CAPABILITIES = "io.modelcontextprotocol/clientCapabilities"
TASKS = "io.modelcontextprotocol/tasks"
_LISTS = {
    "tools/list": "tools",
    "prompts/list": "prompts",
    "resources/list": "resources",
    "resources/templates/list": "resourceTemplates",
}


def text(words):
    return {"content": [{"type": "text", "text": words}]}


def error(code, message="no", data=None):
    return {"error": {"code": code, "message": message, **({"data": data} if data else {})}}


def note(method, **params):
    return {"method": f"notifications/{method}", "params": params}


def event(message):
    return f"data: {json.dumps({'jsonrpc': '2.0', **message})}\n\n"


class Puppet:
    """`on` maps a method to its reply, or to a function of the request that gives one.

    A reply is a result, an `error(...)`, or a Response. An async generator gives a stream: it
    yields notifications and requests, and then the reply.
    """

    def __init__(self, era):
        self.era, self.is_modern = era, era == MODERN
        self.lists = {"tools": [tool("a")], "prompts": [], "resources": [], "resourceTemplates": []}
        self.capabilities = {"tools": {}, "prompts": {}, "resources": {}, "completions": {}}
        self.on = {"tools/call": text("done"), "ping": {}}
        self.answers = asyncio.Queue()
        """What the gateway has replied to a legacy request of ours."""
        self.streams = {}
        """By legacy session, a queue of messages for its own stream. None ends the stream."""
        self.declared = {}
        """By legacy session, the capabilities of its client."""
        self._sessions = count(1)

    async def start(self, site, peers, policies=PERMIT_ALL, upstream=None, **config):
        self.peer = await peers(answering(self.answer))
        upstreams = {"up": {"url": self.peer.url, "prefix": False, **(upstream or {})}}
        await start_gateway(site, policies, upstreams=upstreams, **config)

    def sent(self, method):
        return [seen.body.get("params") for seen in self.peer.asked(method)]

    def told_abilities(self):
        """The capabilities that came with the latest call."""
        call = self.peer.asked("tools/call")[-1]
        if self.is_modern:
            return call.body["params"]["_meta"][CAPABILITIES]
        return self.declared[call.headers["mcp-session-id"]]

    def ask(self, method, params, then):
        """A tool that asks one question, in its era's way, and gives `then(answer)`."""

        async def legacy(_request):
            yield {"id": "q", "method": method, "params": params}
            answer = await self.answers.get()
            yield then(answer["result"]) if "result" in answer else text("it was not answered")

        def modern(request):
            if answers := request["params"].get("inputResponses"):
                return then(answers["q"])
            questions = {"q": {"method": method, "params": params}}
            return {"resultType": "input_required", "inputRequests": questions}

        self.on["tools/call"] = modern if self.is_modern else legacy

    async def answer(self, http):
        if http.method != "POST":
            return self._own_stream(http) if http.method == "GET" else Response()
        request = await http.json()
        method = request.get("method")
        if method is None:
            self.answers.put_nowait(request)
        if method is None or "id" not in request:
            return Response(status_code=202)
        if (http.headers.get("mcp-protocol-version") == MODERN) != self.is_modern:
            return Response("That is the other era", 400)
        if method == "initialize":
            return self._begin(request)
        reply = self._reply_to(method, request)
        reply = await reply if inspect.iscoroutine(reply) else reply
        if inspect.isasyncgen(reply):
            events = (event(self._message(request, said)) async for said in reply)
            return StreamingResponse(events, media_type="text/event-stream")
        if isinstance(reply, Response):
            return reply
        code = reply.get("error", {}).get("code") if self.is_modern else None
        status = {-32021: 400, -32601: 404}.get(code, 200) if set(reply) == {"error"} else 200
        body = json.dumps({"jsonrpc": "2.0", **self._message(request, reply)})
        return Response(body, status, media_type="application/json")

    def _reply_to(self, method, request):
        if method in self.on:
            reply = self.on[method]
            return reply(request) if callable(reply) else reply
        if method == "server/discover":
            return {"supportedVersions": [MODERN], "capabilities": self.capabilities}
        if method in _LISTS:
            return {_LISTS[method]: self.lists[_LISTS[method]]}
        return error(-32601)

    def _message(self, request, said):
        if "method" in said:
            return said
        if set(said) == {"error"}:
            return {"id": request["id"], **said}
        complete = {"resultType": "complete"} if self.is_modern else {}
        return {"id": request["id"], "result": complete | said}

    def _begin(self, request):
        session = f"session-{next(self._sessions)}"
        self.declared[session] = request["params"]["capabilities"]
        self.streams[session] = asyncio.Queue()
        info = {"name": "puppet", "version": "1"}
        result = {
            "protocolVersion": self.era,
            "capabilities": self.capabilities,
            "serverInfo": info,
        }
        message = {"jsonrpc": "2.0", "id": request["id"], "result": result}
        return JSONResponse(message, headers={"Mcp-Session-Id": session})

    def _own_stream(self, http):
        if (queue := self.streams.get(http.headers.get("mcp-session-id"))) is None:
            return Response(status_code=404)

        async def events():
            while message := await queue.get():
                yield event(message)

        return StreamingResponse(events(), media_type="text/event-stream")
