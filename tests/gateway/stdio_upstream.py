"""A legacy MCP server over stdio with no SDK, which starts at once and can be told to die."""

import json
import os
import sys

TOOLS = [{"name": name, "inputSchema": {"type": "object"}} for name in ("about", "die")]

for line in sys.stdin:
    request = json.loads(line)
    if "id" not in request:
        continue
    reply = {"error": {"code": -32601, "message": "Method not found"}}
    if request["method"] == "initialize":
        version = request["params"]["protocolVersion"]
        info = {"name": "plain", "version": "1"}
        reply = {
            "result": {
                "protocolVersion": version,
                "capabilities": {"tools": {}},
                "serverInfo": info,
            }
        }
    elif request["method"] == "tools/list":
        cursor = int(request.get("params", {}).get("cursor", 0))
        more = {"nextCursor": str(cursor + 1)} if cursor + 1 < len(TOOLS) else {}
        reply = {"result": {"tools": [TOOLS[cursor]], **more}}
    elif request["method"] == "tools/call":
        if request["params"]["name"] == "die":
            with open("deaths", "a") as file:
                file.write("x")
            sys.exit(1)
        note = {"level": "error", "data": "whose is this?"}
        print(json.dumps({"jsonrpc": "2.0", "method": "notifications/message", "params": note}))
        about = {"pid": os.getpid(), "env": dict(os.environ), "cwd": os.getcwd()}
        reply = {"result": {"content": [{"type": "text", "text": json.dumps(about)}]}}
    print(json.dumps({"jsonrpc": "2.0", "id": request["id"], **reply}), flush=True)
