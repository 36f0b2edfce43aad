"""`serve --metrics-port`, and the standard OTEL_* variables."""

import importlib.util
import os
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import (
    ExportMetricsServiceRequest,
)

from relayauth.cli.exporters import exporting
from tests.harness import RESOURCE, eventually, free_port, running, serve_command, write_project

SERVER = 'from fastmcp import FastMCP\nmcp = FastMCP("test", lifespan=globals().get("lifespan"))\n'
OWN_PROVIDER = """
from contextlib import asynccontextmanager
from opentelemetry import metrics
from opentelemetry.sdk.metrics import MeterProvider

@asynccontextmanager
async def lifespan(server):
    metrics.set_meter_provider(MeterProvider())
    yield
"""


@pytest.fixture(autouse=True)
def no_variables(monkeypatch):
    for name in [name for name in os.environ if name.startswith("OTEL_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def config(tmp_path):
    (tmp_path / "server.py").write_text(SERVER)
    tenants = {"acme": {"issuer": "http://127.0.0.1:1"}}
    return write_project(
        tmp_path, {"resource": RESOURCE, "server": "server.py", "tenants": tenants}
    )


@pytest.mark.parametrize(
    ("flags", "variables", "message"),
    [
        ("--metrics-port 9464 --workers 2", {}, "--metrics-port cannot be used with --workers"),
        ("--workers 2", {"OTEL_METRICS_EXPORTER": "prometheus"}, "cannot be used with --workers"),
        ("--metrics-port 9464 --port 9464", {}, "needs a port of its own"),
        ("--metrics-port 9464", {"OTEL_SDK_DISABLED": "true"}, "OTEL_SDK_DISABLED=true"),
    ],
)
def test_metrics_that_would_be_wrong_are_refused(
    config, command, monkeypatch, flags, variables, message
):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    outcome = command("serve", config, *flags.split())
    assert (outcome.code, message in outcome.err) == (2, True)


def test_without_the_sdk_the_extra_is_named(config, command, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "opentelemetry.sdk", None)
    assert importlib.util.find_spec("opentelemetry.sdk") is None
    outcome = command("serve", config, "--metrics-port", "9464")
    assert (outcome.code, '"relayauth[otel]"' in outcome.err) == (2, True)
    monkeypatch.setenv("OTEL_METRICS_EXPORTER", "console")
    with exporting():
        assert '"relayauth[otel]"' in caplog.text


@pytest.mark.parametrize("exporter", ["", "none", "consloe"])
def test_no_provider_is_set_unless_a_variable_names_an_exporter(monkeypatch, caplog, exporter):
    from relayauth.audit.telemetry import has_meter_provider

    monkeypatch.setenv("OTEL_METRICS_EXPORTER", exporter)
    with exporting():
        assert not has_meter_provider()
    assert ('there is no exporter "consloe"' in caplog.text) == (exporter == "consloe")


@pytest.mark.slow
async def test_each_worker_prints_and_pushes_its_own_metrics(config, monkeypatch, tmp_path):
    instances = set()

    class Collector(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["content-length"]))
            for sent in ExportMetricsServiceRequest.FromString(body).resource_metrics:
                named = {pair.key: pair.value.string_value for pair in sent.resource.attributes}
                instances.add((named["service.name"], named["service.instance.id"]))
            self.send_response(200)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Collector) as collector, open(tmp_path / "out", "w") as out:
        threading.Thread(target=collector.serve_forever, daemon=True).start()
        for name, value in {
            "OTEL_METRICS_EXPORTER": "console,otlp",
            "OTEL_EXPORTER_OTLP_METRICS_ENDPOINT": f"http://127.0.0.1:{collector.server_port}/",
            "OTEL_EXPORTER_OTLP_PROTOCOL": "http/protobuf",
            "OTEL_METRIC_EXPORT_INTERVAL": "200",
            "OTEL_SERVICE_NAME": "orders",
            "no_proxy": "*",
        }.items():
            monkeypatch.setenv(name, value)
        port = free_port()
        with running(serve_command(config, port, "--workers", 2), port, stdout=out):
            await eventually(lambda: len(instances) == 2, 90)
        collector.shutdown()
    assert {name for name, _ in instances} == {"orders"}
    assert '"name": "relayauth.reloads"' in (tmp_path / "out").read_text()


@pytest.mark.slow
def test_a_provider_that_the_server_sets_is_not_replaced(config):
    config.with_name("server.py").write_text(OWN_PROVIDER + SERVER)
    command = serve_command(config, free_port(), "--metrics-port", free_port())
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=90)
    assert done.returncode == 2
    assert "\n--metrics-port cannot be used, since an OpenTelemetry" in f"\n{done.stderr}"
    assert "Traceback" not in done.stderr
