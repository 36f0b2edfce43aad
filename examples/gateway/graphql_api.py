"""A GraphQL API that checks no scopes itself."""

import json
from http.server import BaseHTTPRequestHandler
from pathlib import Path

from graphql import build_schema, graphql_sync

SCHEMA = build_schema(Path(__file__).with_name("schema.graphql").read_text(), assume_valid_sdl=True)
DATA = {"employees": [{"name": "employee-1", "salary": 70_000}]}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        result = graphql_sync(SCHEMA, request["query"], DATA, variable_values=request["variables"])
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(result.formatted).encode())

    def log_message(self, format: str, *args: object) -> None:
        pass
