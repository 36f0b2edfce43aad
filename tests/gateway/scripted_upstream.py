"""A legacy MCP server over stdio that lists what script.json says, and echoes what it is asked."""

import json
import sys
from pathlib import Path

SCRIPT = Path(sys.argv[1])


def answer(method, params, script):
    if method == "initialize":
        return {
            "protocolVersion": params["protocolVersion"],
            "capabilities": {"tools": {}, "prompts": {}, "resources": {}},
            "serverInfo": {"name": "scripted", "version": "1"},
        }
    if method.endswith("/list"):
        key = "resourceTemplates" if "templates" in method else method.partition("/")[0]
        return None if script.get(key) == "fails" else {key: script.get(key, [])}
    if method == "resources/read":
        return {"contents": [{"uri": params["uri"], "text": params["uri"]}]}
    arguments = params.get("arguments", {})
    echo = {
        "content": [{"type": "text", "text": json.dumps(arguments) + " " * arguments.get("pad", 0)}]
    }
    return script.get("results", {}).get(params.get("name"), echo)


for line in sys.stdin:
    request, script = json.loads(line), json.loads(SCRIPT.read_text())
    with SCRIPT.with_suffix(".log").open("a") as log:
        print(request["method"], file=log)
    if request["method"] == "server/discover" and script.get("on_discover"):
        if script["on_discover"] == "hangs until it reads on":
            sys.stdin.readline()
        sys.exit(1)
    if "id" in request:
        reply = {"error": {"code": -32601, "message": "Method not found"}}
        if request["method"] != "server/discover":
            result = answer(request["method"], request.get("params", {}), script)
            reply = (
                {"error": {"code": -32603, "message": "broken"}}
                if result is None
                else {"result": result}
            )
        named = {"jsonrpc": "2.0", "id": request["id"]}
        print(json.dumps(reply | named if script.get("id_last") else named | reply), flush=True)
