import os
import subprocess
from pathlib import Path

import pytest

from tests.harness import free_port, need_node_package, running


@pytest.fixture(scope="module")
def everything():
    script = need_node_package("@modelcontextprotocol/server-everything") / "dist" / "index.js"
    port, preload = free_port(), Path(__file__).with_name("loopback.cjs")
    command = ["node", "--require", preload, script, "streamableHttp"]
    env = {"PATH": os.environ["PATH"], "PORT": str(port)}
    with running(command, port, env=env, stdout=subprocess.DEVNULL):
        yield {"demo": {"url": f"http://127.0.0.1:{port}/mcp"}}
