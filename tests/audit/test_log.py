import asyncio
import json
import os
import subprocess
import sys

import pytest
from fastmcp import FastMCP

from relayauth.audit.reading import read_events
from tests.harness import PERMIT_ALL, RESOURCE, write_project
from tests.servers import DEVELOPER, MAPPING, MODEL, ON_APPLICATION, counting_server, permit


async def test_a_call_is_recorded_before_it_runs_with_only_what_policies_read(site):
    server = FastMCP("test")

    @server.tool
    def act(app: str, port: int, password: str, note: str | None = None) -> list[dict]:
        return site.audit("call")

    policy = '@id("mine")' + permit("act", "context.input.port == 80 && context.input has note")
    await site.start(server, policy, tenant=MAPPING, tools={"act": ON_APPLICATION}, **MODEL)
    user = site.user(jti="token-1", scopes="a", **DEVELOPER)
    (line,) = (
        await user.call(
            "act", {"app": "app-alpha", "port": "80", "password": "hunter2", "note": "private"}
        )
    ).data
    assert (
        line.pop("time").endswith("Z")
        and len(line.pop("request_id")) == 16
        and len(line.pop("policy_version")) == 12
    )
    assert line == {
        "v": 1,
        "event": "call",
        "tool": "act",
        "outcome": "allow",
        "resource": 'Application::"app-alpha"',
        "policies": ["mine"],
        "input": {"port": 80, "note": True, "app": "app-alpha"},
        "confirmed": False,
        "tenant": "acme",
        "subject": "user-1",
        "client": "app1",
        "token_id": "token-1",
        "scopes": ["a"],
        "principal": {
            "roles": ["developer", "viewer"],
            "groups": [],
            "entitlements": DEVELOPER["entitlements"],
            "attributes": {},
            "resources": None,
        },
    }


async def test_no_token_reaches_a_log_or_the_store(site, caplog, command):
    caplog.set_level("DEBUG", "relayauth")
    await site.start(
        counting_server()[0],
        tenant={"verify": ["introspection", "userinfo"]},
        tools={"act": {"rate_limit": "1/1h"}},
    )
    tokens = [
        site.token(),
        site.token(opaque=True, jti=None),
        site.token(audience="other"),
        "an-unknown-opaque-token",
    ]
    for token in tokens * 2:
        await site.wire(token).call("act")
        await asyncio.to_thread(command, "revoke", site.config, stdin=token)
    site.provider.close()
    unverified = site.token()
    assert (await site.wire(unverified).call("act")).status == 503
    stored = caplog.text.encode() + b"".join(
        path.read_bytes() for path in site.folder.rglob("*") if path.is_file()
    )
    assert b"revoked:token" in stored
    for token in (*tokens, unverified):
        assert token[-20:].encode() not in stored


async def test_no_claim_or_argument_can_forge_a_line_or_break_the_json(site):
    server = FastMCP("test")

    @server.tool
    def act(app: str, ratio: float = 0) -> None: ...

    await site.start(
        server, permit("act", 'context.input.app != "" && context.input.ratio != decimal("1.0")')
    )
    forged = '"}\n{"event":"forged"}\u2028\x1b[2J'
    await site.user(forged, roles=[forged]).call("act", {"app": forged, "ratio": "nan"})
    text = (site.folder / "audit.jsonl").read_text()
    lines = [json.loads(line, parse_constant=pytest.fail) for line in text.splitlines()]
    assert [line["event"] for line in lines] == ["verification", "call"]
    assert lines[1]["subject"] == lines[1]["input"]["app"] == forged
    assert text.isascii()


async def test_a_call_that_cannot_be_recorded_does_not_run_and_rotation_works(site):
    server, ran = counting_server()
    await site.start(server)
    user, log = site.user(), site.folder / "audit.jsonl"
    assert (await user.call("act")).ok
    log.rename(site.folder / "audit.jsonl.1")
    log.mkdir()
    assert (await user.call("act")).status == 503
    assert ran == ["act"]
    log.rmdir()
    assert (await user.call("act")).ok
    os.truncate(log, 0)
    assert (await user.call("act")).ok
    assert [line["outcome"] for line in site.audit()] == ["allow"]


@pytest.mark.slow
@pytest.mark.parametrize("target", ["file", "pipe"])
def test_long_lines_stay_whole_with_several_writers(tmp_path, target):
    script = f"""
import os, pathlib
from relayauth.audit.log import AuditLog
path = {"pathlib.Path('audit.jsonl')" if target == "file" else None}
parent = os.fork() and os.fork()
log = AuditLog(path)
for _ in range(40):
    log.record("test", padding=os.urandom(100_000).hex())
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    text = (tmp_path / "audit.jsonl").read_text() if target == "file" else done.stderr
    (tmp_path / "copy").write_text(text)
    skipped = []
    lengths = [len(event["padding"]) for event in read_events([tmp_path / "copy"], skipped)]
    assert (lengths, skipped) == ([200_000] * 120, [])


async def test_the_command_filters_and_summarises(modern_site, command):
    site = await modern_site.start(counting_server()[0], permit("act", "context.input.port == 80"))
    for subject, port in [("user-1", 80), ("user-1", 22), ("user-2\x1b", 22)]:
        await site.user(subject).call("act", {"port": port})
    with (site.folder / "audit.jsonl").open("a") as log:
        log.write("not an event\n")
    denied = command(
        "audit", site.config, "--outcome", "deny", "--subject", "user-1", "--since", "1h", "--json"
    )
    assert json.loads(denied.out)["input"] == {"port": 22}
    assert "1 line(s) are not audit events" in denied.err
    assert "acme/user-2\\x1b  client app1  act  Insufficient" in command("audit", site.config).out
    summary = json.loads(command("audit", site.config, "--summary", "--json").out)
    assert summary["events"] == {"call allow": 1, "call deny": 2, "verification accepted": 3}
    assert "2  act" in command("audit", site.config, "--summary").out
    assert command("audit", site.config, "--since", "2999-01-01").out == ""
    assert "no event matches" in command("audit", site.config, "--outcome", "denied").err
    assert len(command("audit", site.config, "--subject", "acme/user-1").out.splitlines()) == 4
    assert command("audit", site.config, "--since", "soon").code == 2


TELEMETRY = """
import asyncio, json, os
from fastmcp import Client, FastMCP
from opentelemetry import metrics, trace
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from relayauth import RelayAuth

mcp = RelayAuth.from_file().protect(FastMCP("test"))
mcp.tool(lambda: "done", name="act")
reader, spans, tracing = InMemoryMetricReader(), InMemorySpanExporter(), TracerProvider()
tracing.add_span_processor(SimpleSpanProcessor(spans))
trace.set_tracer_provider(tracing)
metrics.set_meter_provider(MeterProvider([reader]))

async def main():
    async with Client(mcp) as client:
        await client.call_tool("act")

asyncio.run(main())
(ours,) = (s for s in reader.get_metrics_data().resource_metrics[0].scope_metrics if s.scope.name == "relayauth")
found = {m.name: [dict(point.attributes) for point in m.data.data_points] for m in ours.metrics}
print(json.dumps([found, [span.name for span in spans.get_finished_spans()]]))
"""


@pytest.mark.slow
def test_spans_and_metrics_reach_an_opentelemetry_sdk(tmp_path, identity_provider):
    tenants = {"acme": {"issuer": identity_provider.issuer}, "globex": {"isuer": "misspelt"}}
    write_project(tmp_path, {"resource": RESOURCE, "tenants": tenants}, PERMIT_ALL)
    environment = {
        **os.environ,
        "RELAYAUTH_TOKEN": identity_provider.token("user-1", audience=RESOURCE),
    }
    metrics, spans = json.loads(
        subprocess.check_output([sys.executable, "-c", TELEMETRY], cwd=tmp_path, env=environment)
    )
    assert metrics["relayauth.decisions"] == [
        {"relayauth.action": "act", "relayauth.outcome": "allow"}
    ]
    assert metrics["relayauth.tenants.held_back"] == [
        {"relayauth.tenant": "globex", "relayauth.state": "unavailable"}
    ]
    assert metrics["relayauth.token_cache.lookups"] == [{"result": "miss"}, {"result": "hit"}]
    assert {"relayauth.cache": "tokens", "result": "hit"} in metrics["relayauth.cache.lookups"]
    assert {"relayauth.tenant": "acme", "relayauth.endpoint": "jwks_uri"} in metrics[
        "relayauth.provider.duration"
    ]
    assert {"relayauth.decide", "relayauth.provider"} <= set(spans)
