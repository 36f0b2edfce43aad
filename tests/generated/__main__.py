"""`python -m tests.generated`: try generated servers until the time is up, and print each fault."""

import argparse
import asyncio
import logging
import random
import sys
import tempfile
import time
from collections import Counter
from itertools import count
from pathlib import Path

import httpx2

from relayauth.testing import IdentityProvider
from tests.generated.trial import Trial
from tests.postgresql import started


async def try_seeds(options, provider, postgresql):
    seen, deadline = Counter(), time.monotonic() + 60 * options.minutes
    async with httpx2.AsyncClient(timeout=60, trust_env=False) as http:
        for seed in count(options.seed):
            with tempfile.TemporaryDirectory() as folder:
                databases = {"sqlite": f"sqlite:///{folder}/rows.db", "postgresql": postgresql}
                trial = Trial(seed, Path(folder), provider, http, databases, not options.old_keys)
                try:
                    await trial.run()
                except Exception as error:
                    logging.getLogger("tests").exception("seed %d", seed)
                    trial.faults.append(f"seed {seed}: the trial failed: {error!r}")
            for fault in trial.faults:
                print(fault, file=sys.__stdout__, flush=True)
            seen += trial.seen + Counter(servers=1, faults=len(trial.faults))
            if time.monotonic() > deadline:
                break
    return seen


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30, help="0 tries one seed")
    parser.add_argument("--seed", type=int, default=random.randrange(10**9), help="the first")
    parser.add_argument("--old-keys", action="store_true", help="no `arguments`, `model` or CSV")
    parser.add_argument("--log", action="store_true", help="show the servers' logs")
    options = parser.parse_args()
    if not options.log:
        logging.disable()
    print(f"from seed {options.seed}", flush=True)
    with IdentityProvider() as provider, started() as engine:
        seen = asyncio.run(try_seeds(options, provider, engine.url.render_as_string(False)))
    print(", ".join(f"{name}: {seen[name]}" for name in sorted({*seen, "faults"})))
    return int(bool(seen["faults"]))


sys.exit(main())
