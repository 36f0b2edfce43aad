"""A small HTTP server in a thread, so that it serves sync and async tests alike."""

import json
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qsl, urlsplit


@dataclass(frozen=True)
class ReceivedRequest:
    method: str
    path: str
    form: dict[str, str]
    """The query and the body's fields together."""
    authorization: str


@dataclass(frozen=True)
class ServedReply:
    status: int
    body: dict[str, Any] | str = ""
    """The body: a dict is sent as JSON, and a text as an HTML page."""
    headers: dict[str, str] = field(default_factory=dict)


class LoopbackServer(ThreadingHTTPServer):
    """An HTTP server on a free loopback port, which hands each request to `answer`."""

    request_queue_size = 256

    def __init__(self, answer: Callable[[ReceivedRequest], ServedReply]) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.answer = answer
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.connections: set[socket.socket] = set()
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def stop(self) -> None:
        """Stop serving. Kept-alive connections are cut too, as when a real provider goes down."""
        self.shutdown()
        self.server_close()
        for connection in list(self.connections):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: LoopbackServer

    def handle(self) -> None:
        self.server.connections.add(self.connection)
        with suppress(ConnectionError):
            super().handle()
        self.server.connections.discard(self.connection)

    def do_GET(self) -> None:
        url = urlsplit(self.path)
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode("latin-1")
        form = dict(parse_qsl(url.query) + parse_qsl(sent))
        authorization = self.headers.get("Authorization", "")
        reply = self.server.answer(ReceivedRequest(self.command, url.path, form, authorization))
        is_page = isinstance(reply.body, str)
        body = (str(reply.body) if is_page else json.dumps(reply.body)).encode()
        self.send_response(reply.status)
        self.send_header(
            "Content-Type", "text/html; charset=utf-8" if is_page else "application/json"
        )
        for name, value in {**reply.headers, "Content-Length": str(len(body))}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def do_POST(self) -> None:
        self.do_GET()

    def log_message(self, format: str, *args: Any) -> None:
        pass
