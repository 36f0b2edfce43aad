"""examples/keycloak, as `make demo-keycloak` runs it."""

import subprocess
import sys

from tests.harness import ROOT, need_program
from tests.providers.programs import fetched

EXAMPLE = ROOT / "examples" / "keycloak"


def test_the_example_signs_in_relays_and_filters_as_its_readme_shows():
    need_program("java")
    command = [sys.executable, EXAMPLE / "run.py", fetched("KEYCLOAK")]
    shown = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout
    assert "app-alpha" in shown
    assert "app-gamma" not in shown
    assert f"```text\n{shown}```" in (EXAMPLE / "README.md").read_text()
