"""The files in examples/deploy, as far as they can be run without a container engine."""

import json
import os
import re
import shlex
import shutil
import ssl
import subprocess
from contextlib import AsyncExitStack

import httpx2
import pytest
from prometheus_client.parser import text_string_to_metric_families
from ruamel.yaml import YAML

from tests.harness import (
    LEGACY,
    MODERN,
    RESOURCE,
    ROOT,
    Site,
    Wire,
    eventually,
    free_port,
    need_program,
    running,
    serve_command,
    write_project,
)
from tests.servers import YES, counting_server
from tests.tls import certify

DEPLOY = ROOT / "examples/deploy"
LARGE_REFUND = {"order": "A-1", "amount": 500}


def read_yaml(name):
    return list(YAML(typ="safe").load_all(DEPLOY / name))


@pytest.fixture
def app(tmp_path):
    return shutil.copytree(DEPLOY, tmp_path / "app", ignore=shutil.ignore_patterns("__pycache__"))


def project_config_map(folder, version, data):
    """As the kubelet does: the files go into a new hidden folder, and `..data` is swapped."""
    (folder / f"..{version}").mkdir(parents=True)
    for name, text in data.items():
        (folder / f"..{version}" / name).write_text(text)
    old = (folder / "..data").resolve() if (folder / "..data").exists() else None
    (folder / "..data_tmp").symlink_to(f"..{version}")
    (folder / "..data_tmp").rename(folder / "..data")
    for name in data:
        if not (folder / name).is_symlink():
            (folder / name).symlink_to(f"..data/{name}")
    if old:
        shutil.rmtree(old)


async def scrape(http, port):
    """Each sample's value, by its name and the values of relayauth's own labels."""
    text = (await http.get(f"http://127.0.0.1:{port}/metrics")).text
    samples = [s for family in text_string_to_metric_families(text) for s in family.samples]
    own = ("relayauth_", "le")
    return {
        (s.name, *(s.labels[key] for key in sorted(s.labels) if key.startswith(own))): s.value
        for s in samples
    }, {name for s in samples for name in (s.name, *s.labels)}


def test_the_config_map_has_the_policies_that_are_tested():
    (config_map,) = read_yaml("kubernetes/policies.yaml")
    assert config_map["data"] == {
        path.name: path.read_text() for path in DEPLOY.glob("cedar/*.cedar")
    }


def test_each_file_that_the_dockerfile_copies_exists_and_is_not_ignored():
    lines = re.findall(r"^COPY (?!--)(.*) \S+$", (DEPLOY / "Dockerfile").read_text(), re.M)
    kept = tuple(re.findall("^!(.*)", (DEPLOY / "Dockerfile.dockerignore").read_text(), re.M))
    sources = " ".join(lines).split()
    assert "relayauth" in sources
    assert [
        name for name in sources if not ((ROOT / name).exists() and name.startswith(kept))
    ] == []


@pytest.mark.slow
async def test_the_pod_is_probed_and_takes_up_its_config_map(
    app, identity_provider, http, redis_server
):
    (config_map,), (deployment, _) = map(
        read_yaml, ("kubernetes/policies.yaml", "kubernetes/server.yaml")
    )
    shutil.rmtree(app / "cedar")
    project_config_map(app / "cedar", 1, policies := config_map["data"])
    port, metrics_port = free_port(), free_port()
    words = json.loads(re.search("^CMD (.*)", (DEPLOY / "Dockerfile").read_text(), re.M)[1])
    local = {"0.0.0.0": "127.0.0.1", "8000": port, "9464": metrics_port}
    command = [*serve_command("", port)[:3], *(local.get(word, word) for word in words[1:])]
    variables = {
        "MCP_URL": RESOURCE,
        "ACME_ISSUER": identity_provider.issuer,
        "REDIS_URL": redis_server.url,
    }
    token = identity_provider.token("u-1", audience=RESOURCE, roles=["support"])
    wire = Wire(http, f"http://127.0.0.1:{port}/mcp", token, LEGACY)

    async def shows(name, *labels):
        return (await scrape(http, metrics_port))[0][name, *labels] > 0

    with running(command, port, cwd=app, env=os.environ | variables):
        (container,) = deployment["spec"]["template"]["spec"]["containers"]
        for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
            path = container[probe]["httpGet"]["path"]
            assert (await http.get(f"http://127.0.0.1:{port}{path}")).status_code == 200
        assert "100 at most" in (await wire.call("refund", LARGE_REFUND)).text
        assert wire.session is None
        project_config_map(app / "cedar", 2, {"orders.cedar": "permit ("})
        await eventually(lambda: shows("relayauth_reload_failing"))
        assert "100 at most" in (await wire.call("refund", LARGE_REFUND)).text
        laxer = policies["orders.cedar"].replace("> 100", "> 900")
        project_config_map(app / "cedar", 3, {"orders.cedar": laxer})
        await eventually(lambda: shows("relayauth_reloads_total", "loaded"))
        assert (await wire.call("refund", LARGE_REFUND)).ok
        assert not await shows("relayauth_reload_failing")


TROUBLED_SERVER = """
from fastmcp import FastMCP
mcp = FastMCP("test")
mcp.tool(lambda: "done", name="erase")

@mcp.tool
def read(id: str) -> str:
    return id

def find(ids, tenant):
    raise RuntimeError("the database is down")
"""


@pytest.mark.slow
async def test_a_server_in_trouble_has_every_metric_that_the_alerts_read(
    tmp_path, identity_provider, http
):
    (tmp_path / "server.py").write_text(TROUBLED_SERVER)
    acme = {"issuer": identity_provider.issuer, "client_id": "relayauth"}
    config = {
        "resource": RESOURCE,
        "server": "server.py:mcp",
        "tenants": {"acme": acme, "globex": {"isuer": "misspelt"}},
        "entities": {
            "Order": {"attributes": {"open": "Bool"}, "source": {"function": "server.py:find"}}
        },
        "tools": {"read": {"resource": {"entity": "Order", "argument": "id"}}},
        "upstreams": {"wiki": {"url": f"http://127.0.0.1:{free_port()}/mcp"}},
        "approvals": {},
    }
    policies = """
    permit (principal, action, resource);
    permit (principal, action == Action::"approve:erase", resource);
    forbid (principal, action == Action::"read", resource) unless { resource has open && resource.open };
    forbid (principal, action == Action::"erase", resource) when { context.approvals < 1 };
    """
    port, metrics_port = free_port(), free_port()
    origin, path = f"http://127.0.0.1:{port}", write_project(tmp_path, config, policies)
    wire = Wire(http, f"{origin}/mcp", identity_provider.token("u-1", audience=RESOURCE), MODERN)

    async def waiting_are(count):
        return (await scrape(http, metrics_port))[0].get(
            ("relayauth_approvals_waiting", "acme")
        ) == count

    with running(serve_command(path, port, "--metrics-port", metrics_port), port):
        before, _ = await scrape(http, metrics_port)
        assert before["relayauth_source_failures_total", "Order"] == 0
        await wire.tools()
        await wire.call("read", {"id": "1"})
        await wire.call("made-up-by-the-caller")
        pending = await wire.call("erase")
        await eventually(lambda: waiting_are(1))
        approver = identity_provider.token("u-2", audience=RESOURCE, scopes="approvals:decide")
        url = f"{origin}/approvals/v1/requests/{re.search('[0-9a-f]{40}', pending.raw)[0]}"
        headers = {"Authorization": f"Bearer {approver}"}
        answered = await http.post(url, json={"decision": "approve"}, headers=headers)
        assert answered.status_code == 200, answered.text
        await eventually(lambda: waiting_are(0))
        values, names = await scrape(http, metrics_port)
    assert values["relayauth_source_failures_total", "Order"] == 1
    assert values["relayauth_requests_unavailable_total",] == 1
    assert values["relayauth_upstream_failures_total", "wiki"] >= 1
    assert values["relayauth_tenants_held_back", "unavailable", "globex"] == 1
    assert values["relayauth_decisions_total", "?", "unknown"] == 1
    assert ("relayauth_source_duration_seconds_bucket", "0.005", "Order") in values
    assert "made-up" not in str(values)
    assert (
        set(re.findall(r"relayauth_\w+", (DEPLOY / "prometheus/alerts.yaml").read_text())) <= names
    )


@pytest.mark.slow
def test_prometheus_takes_the_alerts_and_they_fire():
    for words in ("check config prometheus.yaml", "test rules alerts.test.yaml"):
        command = [need_program("promtool"), *words.split()]
        done = subprocess.run(command, cwd=DEPLOY / "prometheus", capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
async def test_nginx_keeps_each_legacy_session_on_its_replica(
    tmp_path, identity_provider, http, redis_server
):
    nginx, port = need_program("nginx"), free_port()
    url, block = f"https://127.0.0.1:{port}/mcp", (DEPLOY / "nginx.conf").read_text()
    certify(tmp_path)
    trusted = ssl.create_default_context(cafile=tmp_path / "ca.pem")
    async with AsyncExitStack() as stack:
        stacks, ran = {}, {}
        for mark, address in (("a", "127.0.0.1:8001"), ("b", "127.0.0.1:8002")):
            stacks[mark] = await stack.enter_async_context(AsyncExitStack())
            site = Site(stacks[mark], tmp_path / mark, identity_provider, http, LEGACY)
            server, ran[mark] = counting_server()
            await site.start(
                server, resource=url, state=redis_server.url, tools={"act": {"confirm": True}}
            )
            block = block.replace(address, site.origin.removeprefix("http://"))
        block = block.replace("listen 443", f"listen 127.0.0.1:{port}")
        block = re.sub(r"/etc/ssl/[^;]+", str(tmp_path / "server.pem"), block)
        temporary = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
        folders = "".join(f"{name}_temp_path {name}; " for name in temporary)
        (tmp_path / "nginx.conf").write_text(
            "daemon off; master_process off; pid nginx.pid; error_log stderr; events {}\n"
            f"http {{ access_log off; {folders}\n{block} }}"
        )
        command = [nginx, "-e", "stderr", "-p", tmp_path, "-c", "nginx.conf"]
        stack.enter_context(running(command, port))
        client = httpx2.AsyncClient(verify=trusted, trust_env=False, timeout=60)
        await stack.enter_async_context(client)
        wires = [Wire(client, url, site.token(f"u-{n}"), LEGACY, answer=YES) for n in range(12)]
        for wire in wires:  # the answer to the question is a request of its own
            assert (await wire.call("act")).ok
            assert len(wire.questions) == 1
        assert (len(ran["a"]), len(ran["b"])) == (6, 6)
        assert (await Wire(client, url, site.token(), MODERN, answer=YES).call("act")).ok

        await stacks["a"].aclose()
        for wire in wires:
            status = (await wire.request("tools/list")).status
            assert status == (404 if wire.session.startswith("a.") else 200)
        assert (await Wire(client, url, site.token(), LEGACY, answer=YES).call("act")).ok


@pytest.mark.slow
def test_the_workflow_annotates_a_pull_request_with_no_secrets(app, command, monkeypatch):
    monkeypatch.chdir(app)
    monkeypatch.setenv("GITHUB_WORKSPACE", str(app))
    for name in ("MCP_URL", "REDIS_URL", "ACME_ISSUER"):
        monkeypatch.delenv(name, raising=False)
    for arguments in (["init", "-q"], ["add", "."], ["commit", "-qm", "base"]):
        subprocess.run(["git", "-c", "user.name=t", "-c", "user.email=t@t", *arguments], check=True)
    (workflow,) = read_yaml("pull-request.yaml")
    scripts = (step.get("run", "") for step in workflow["jobs"]["review"]["steps"])
    check, test, diff = (
        shlex.split(script.split(">>")[0].replace("$BASE", "HEAD"))[1:]
        for script in scripts
        if script.startswith("relayauth")
    )
    assert [command(*words).code for words in (check, test, diff)] == [0, 0, 0]
    policy = app / "cedar/orders.cedar"
    policy.write_text(policy.read_text().replace("> 100", "> 900"))
    assert command(*test).out.startswith("::error file=cedar/orders.test.yaml,line=11::a large")
    changed = command(*diff)
    assert (changed.code, changed.out.startswith("### Newly allowed")) == (1, True)
    policy.write_text(policy.read_text().replace("input.amount", "input.amuont"))
    assert command(*check).out.startswith("::error file=cedar/orders.cedar,line=15::")
