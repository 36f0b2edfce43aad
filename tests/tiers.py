"""Which cases are left to `make test-all`, so that `make test` is quick and needs only Python."""

import sys

import pytest

from tests.harness import LEGACY
from tests.tls import certify

_SERVICES = {"redis", "redis_server", "redis_cluster", "postgresql"}
_QUICK_SEEDS = 1
_OTHER_SUITES = ("tests/providers/", "tests/runtimes/")
_DEPEND_ON_THE_PROTOCOL = (
    "tests/consent/",
    "tests/gateway/",
    "tests/guard/http/",
    "tests/guard/messages/",
    "tests/guard/test_lifecycle.py",
    "tests/test_client.py",
)
"""Transport, hiding, confirmation and the gateway. Elsewhere a quick case runs on one protocol."""

_programs_started = []


def _note_a_program(event, arguments):
    if event == "subprocess.Popen" and arguments[1] != ["uname", "-p"]:  # Python's own `platform`
        _programs_started.append(arguments[1])


sys.addaudithook(_note_a_program)


def _is_slow(item):
    if item.nodeid.startswith(_OTHER_SUITES):
        return True
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    if parameters.get("era") == LEGACY and not item.nodeid.startswith(_DEPEND_ON_THE_PROTOCOL):
        return True
    named = [*item.fixturenames, *(value for value in parameters.values() if type(value) is str)]
    return parameters.get("seed", 0) >= _QUICK_SEEDS or not _SERVICES.isdisjoint(named)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if _is_slow(item):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def one_root_certificate(tmp_path_factory):
    certify(folder := tmp_path_factory.mktemp("roots"))
    return folder / "ca.pem"


@pytest.fixture(autouse=True)
def keep_quick_cases_quick(request, one_root_certificate):
    if request.node.get_closest_marker("slow"):
        yield
        _programs_started.clear()
        return
    with pytest.MonkeyPatch.context() as patch:
        # Each server makes an HTTP client, which would take 40 ms to load the system's roots.
        patch.setenv("SSL_CERT_FILE", str(one_root_certificate))
        yield
    started = _programs_started.copy()
    _programs_started.clear()
    assert not started, "mark this case as slow, since it starts a program"
