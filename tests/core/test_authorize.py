"""What docs/explanation/architecture.md says of the core's boundary."""

import re
import shutil
import subprocess
import sys

import pytest

from relayauth.access.gathering import GatheredCall
from relayauth.access.principal import Principal
from relayauth.access.reading import JsonArguments
from relayauth.core.authorize import Passed, Permit, authorize, run_checks
from relayauth.core.checks import PoliciesAllow
from relayauth.policy.compiled.expressions import ask_compiled
from relayauth.policy.plans.entities import Entities
from tests.harness import PERMIT_ALL, ROOT
from tests.policy.generator import ACT, NOW, SETTINGS, Generator, engine_of


@pytest.fixture
def call():
    engine, arguments = engine_of(PERMIT_ALL), {"app": "a", "port": 1, "name": "", "open": True}
    principal, action = Principal(engine, Generator(0).caller()), engine.actions(ACT).described
    return GatheredCall(principal, action, JsonArguments(arguments), NOW, Entities(SETTINGS))


def test_only_authorize_gives_a_permit(call):
    checks, request = call.action.checks, call.request()
    assert isinstance(authorize(checks, request), Permit)
    passed = run_checks(checks, request, ask_compiled)
    assert type(passed) is Passed
    with pytest.raises(TypeError, match="only authorize makes a Permit"):
        Permit(object(), passed)


def test_there_is_no_permit_unless_the_policies_were_asked(call):
    others = [check for check in call.action.checks if not isinstance(check, PoliciesAllow)]
    with pytest.raises(TypeError, match="only when a permit policy applies"):
        authorize(others, call.request())


def test_a_permit_and_an_authorized_call_are_each_made_in_one_place():
    def files_with(pattern):
        files = (ROOT / "relayauth").rglob("*.py")
        return [file.name for file in files if re.search(pattern, file.read_text())]

    assert files_with(r"\bPermit\(|_ONLY_HERE|Permit\.__new__") == ["authorize.py"]
    assert files_with(r"(?<!class )\bAuthorizedCall\(") == ["validation.py"]


@pytest.mark.slow
def test_mypy_names_each_place_that_must_learn_a_new_check(tmp_path):
    shutil.copytree(ROOT / "relayauth", tmp_path / "relayauth")
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    checks = tmp_path / "relayauth/core/checks.py"
    checks.write_text(
        checks.read_text().replace("Check = (", "class Dummy: ...\nCheck = Dummy | (")
    )
    command = [sys.executable, "-m", "mypy"]
    report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    assert set(
        re.findall(r'^relayauth/(\S+).py:\d+: error: .*"assert_never".*"Dummy"', report, re.M)
    ) == {
        "core/authorize",
        "access/refusals",
        "access/completions",
        "decisions/search",
        "review/solver/rules",
        "review/explain/report",
    }, report
