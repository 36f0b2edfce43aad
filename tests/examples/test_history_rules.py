import re
from collections import Counter

from tests.harness import ROOT

FOLDER = ROOT / "examples" / "history_rules"
CONFIG = FOLDER / "relayauth.yaml"
README = (FOLDER / "README.md").read_text(encoding="utf-8")
VERDICTS = ("Same", "Differs", "Cannot", "Empty")
ROW = re.compile(rf"^\| (.+?) \| ({'|'.join(VERDICTS)}) \| (?:`([\w-]+)` )?\|", re.MULTILINE)


def test_it_has_no_warning_and_passes_its_cases(command):
    assert command("check", CONFIG, "--strict").code == 0
    assert command("test", CONFIG, "--strict").code == 0


def test_the_readme_names_exactly_the_rules_that_are_written():
    policies = "".join(path.read_text() for path in (FOLDER / "cedar").glob("*.cedar"))
    named = {rule for _, _, rule in ROW.findall(README) if rule}
    assert named == set(re.findall(r'Role::"([\w-]+)"', policies))


def test_the_readme_totals_are_those_of_its_tables():
    for source in ("AgentCore", "Dogwood"):
        section = README.split(f"\n## {source}\n")[1].split("\n## ")[0]
        totals = Counter()
        for examples, verdict, _ in ROW.findall(section):
            # A row of Dogwood's can hold several examples, each in backticks.
            totals[verdict] += examples.count("`") // 2 or 1
        assert f"| {source} | {' | '.join(str(totals[name]) for name in VERDICTS)} |" in README
