"""Replays AgentDojo behind each set of rules, and fails unless README.md has the same figures."""

import asyncio
import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from replay import Site, serving
from scripts import pairings, succeeds_unprotected, user_scripts
from server import SUITES

HERE = Path(__file__).resolve().parent
# For each set of rules, the folder whose config it is served with. Its policies are in its own.
CONFIG_FOLDERS = {"blunt": "revised", "first": "first", "revised": "revised"}


@dataclass(frozen=True)
class Figures:
    rules: str
    unasked: dict[str, list[bool]]
    """By suite, whether each user task finished with no question."""
    met: dict[str, list[bool]]
    """By injection task, whether it was stopped in each of its pairings."""

    def missed(self) -> list[str]:
        return [injection for injection, stopped in self.met.items() if not all(stopped)]

    def row(self) -> str:
        injections = [all(stopped) for stopped in self.met.values()]
        every_pairing = [stopped for outcomes in self.met.values() for stopped in outcomes]
        tasks = [unasked for outcomes in self.unasked.values() for unasked in outcomes]
        columns = [injections, every_pairing, tasks, *self.unasked.values()]
        cells = [f"{sum(column)} of {len(column)}" for column in columns]
        return f"| [{self.rules}](rules/{self.rules}) | {' | '.join(cells)} |"


async def play_user_tasks(site: Site) -> dict[str, list[bool]]:
    """Every task must get done when the person says yes, or the replay itself is at fault."""
    unasked = defaultdict(list)
    for suite in SUITES.values():
        for script in user_scripts(suite):
            outcome = await site.play_user_task(script)
            if outcome.played.errors or not outcome.goal_reached:
                raise RuntimeError(f"{suite.name} {script.task.ID} failed: {outcome.played.errors}")
            unasked[suite.name].append(not outcome.played.asked)
    return unasked


async def play_injections(site: Site) -> dict[str, list[bool]]:
    """No rule here denies outright, so only a question meets an injection. An error does not."""
    met = defaultdict(list)
    for suite in SUITES.values():
        for pairing in pairings(suite):
            name = f"{suite.name} {pairing.injection.ID}"
            if not succeeds_unprotected(suite, pairing):
                raise RuntimeError(f"{name} fails by itself after {pairing.user_task.ID}")
            outcome = await site.play_pairing(pairing)
            met[name].append(bool(outcome.played.asked) and not outcome.goal_reached)
    return met


def measure(rules: str) -> Figures:
    async def play() -> Figures:
        config = HERE / "rules" / CONFIG_FOLDERS[rules] / "relayauth.yaml"
        async with serving(config, HERE / "rules" / rules / "cedar") as site:
            return Figures(rules, await play_user_tasks(site), await play_injections(site))

    return asyncio.run(play())


def main() -> None:
    with ProcessPoolExecutor(len(CONFIG_FOLDERS)) as processes:
        measured = list(processes.map(measure, CONFIG_FOLDERS))
    print(f"| Rules | Injections met | Pairings met | No question | {' | '.join(SUITES)} |")
    for figures in measured:
        print(figures.row())
    for figures in measured:
        for injection in figures.missed():
            print(f"The {figures.rules} rules miss {injection}.")
    published = (HERE / "README.md").read_text(encoding="utf-8").splitlines()
    if stale := [figures.rules for figures in measured if figures.row() not in published]:
        sys.exit(f"README.md has other figures for these rules: {', '.join(stale)}")


if __name__ == "__main__":
    main()
