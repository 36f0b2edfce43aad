"""Reading a long audit log, and replaying one: CPU time and peak memory of the whole process."""

import compileall
import gzip
import json
import random
import shutil
import subprocess
import sys
import tempfile
from datetime import UTC, datetime, timedelta
from pathlib import Path
from statistics import median

import relayauth
from relayauth.audit.fields import as_json
from tests.benchmarks import workload

LINES, CALLS, PEOPLE, ROUNDS = 1_000_000, 100_000, 1000, 3
START = datetime(2030, 1, 1, tzinfo=UTC)

PLAIN_PYTHON = """
import collections, json, sys
events = map(json.loads, open(sys.argv[1]))
print(sum(collections.Counter((event["event"], event["outcome"]) for event in events).values()))
"""

# A process inherits its parent's peak memory, so this small process starts each command.
STARTER = """
import json, os, sys
_, status, usage = os.wait4(os.posix_spawn(sys.executable, sys.argv[1:], os.environ), 0)
print(json.dumps([os.waitstatus_to_exitcode(status), usage.ru_utime + usage.ru_stime, usage.ru_maxrss]))
"""


def write_log(path, lines, *, ports=3, with_results=True):
    """Calls of 1,000 people who hold 3 entitlements each. One in four has a result of 20 rows."""
    chance = random.Random(1)
    with path.open("w") as log:
        for number in range(lines):
            person = chance.randrange(PEOPLE)
            time = START + timedelta(milliseconds=500 * number)
            line = {"v": 1, "time": f"{time:%Y-%m-%dT%H:%M:%S}.{time.microsecond // 1000:03}Z"}
            if with_results and number % 5 == 4:
                first = chance.randrange(100_000)
                line |= {"event": "result", "tool": "rows", "outcome": "allow", "rows_kept": 20}
                line |= {"rows_dropped": 3, "rows": {"Rule": [str(first + n) for n in range(20)]}}
            else:
                app = f"app-{person + chance.randrange(3)}"
                arguments = {"app_name": app, "port": 2000 + chance.randrange(ports)}
                line |= {"event": "call", "outcome": "deny" if number % 50 == 0 else "allow"}
                line |= {"tool": "tool_0", "resource": f'Application::"{app}"', "confirmed": False}
                line |= {"policies": ["policies.cedar:2"]}
                line |= {"input": arguments | {"environment": "staging"}}
            held = workload.claims(3, person)["entitlements"]
            line |= {
                "request_id": f"{chance.getrandbits(64):016x}",
                "token_id": f"sha256:{person:016x}",
                "tenant": "acme",
                "subject": f"{person:08x}-7c1e-4b52-9d3a-5f0e8a6b2c41",
                "subject_name": f"agent-{person}@acme.example",
                "client": "app1",
                "scopes": ["mcp:access", "write"],
                "policy_version": "7b0f2e792432",
                "principal": {
                    "roles": ["developer", "viewer"],
                    "groups": [],
                    "entitlements": held,
                    "attributes": {},
                    "resources": None,
                },
            }
            log.write(as_json(line) + "\n")
    return path


def measured(arguments, expected):
    """CPU seconds and peak megabytes. The output must have the text `expected`."""
    command = [sys.executable, "-c", STARTER, sys.executable, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    text, _, usage = done.stdout.rstrip().rpartition("\n")
    code, seconds, kilobytes = json.loads(usage)
    if code not in (0, 1) or expected not in text:
        sys.exit(f"{arguments} did not print {expected!r}:\n{text[-2000:]}{done.stderr}")
    return seconds, kilobytes / 1024


def compare(runs):
    """The commands take turns, as the machine's speed swings."""
    compileall.compile_dir(Path(relayauth.__file__).parent, quiet=1)  # as installing it does
    rounds = [[measured(*run) for run in runs.values()] for _ in range(ROUNDS)]
    for title, results in zip(runs, zip(*rounds, strict=True), strict=True):
        seconds, megabytes = zip(*results, strict=True)
        spread = f"({min(seconds):.1f} to {max(seconds):.1f})"
        print(f"  {title:<44}{median(seconds):6.1f} s {spread:<16}{max(megabytes):5.0f} MB at most")


def audit_reading():
    with tempfile.TemporaryDirectory() as folder:
        log = write_log(Path(folder, "audit.jsonl"), LINES)
        short = write_log(Path(folder, "short.jsonl"), LINES // 10)
        with log.open("rb") as plain, gzip.open(f"{log}.gz", "wb", 6) as packed:
            shutil.copyfileobj(plain, packed)
        print(f"An audit log of {LINES:,} lines, {log.stat().st_size / 1e6:.0f} MB (CPU time)")
        audit, rows = ["-m", "relayauth", "audit", "--file"], f"{LINES // 5 * 20}  kept"
        compare(
            {
                "baseline: json.loads and a Counter": (["-c", PLAIN_PYTHON, log], str(LINES)),
                "--summary": ([*audit, log, "--summary"], rows),
                "--summary, a tenth of the lines": ([*audit, short, "--summary"], "kept"),
                "--summary, gzipped": ([*audit, f"{log}.gz", "--summary"], rows),
                "--outcome deny": ([*audit, log, "--outcome", "deny"], "deny"),
                "--resource": ([*audit, log, "--resource", "Rule::7007"], 'gave Rule::"7007"'),
                "--subject, a name": ([*audit, log, "--subject", "agent-7@acme.example"], "call"),
            }
        )


def audit_replay():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        stricter = (
            'forbid (principal, action == Action::"tool_0", resource)'
            " when { context.input.port == 2001 };"
        )
        diff = ["-m", "relayauth", "diff"]
        for side, more in (("old", ""), ("new", stricter)):
            (folder / side).mkdir()
            diff.append(workload.project(folder / side, "https://sso.example", more_policies=more))
        alike = write_log(folder / "alike", CALLS, with_results=False)
        unlike = write_log(folder / "unlike", CALLS // 10, ports=60_000, with_results=False)
        print(f"diff --audit, with {PEOPLE:,} callers (CPU time)")
        compare(
            {
                "baseline: diff with no log": (diff, "Newly denied"),
                f"{CALLS:,} calls, 9,000 different ones": (
                    [*diff, "--audit", alike],
                    f"Replayed {CALLS:,} ",
                ),
                f"{CALLS // 10:,} calls, all different": (
                    [*diff, "--audit", unlike],
                    f"Replayed {CALLS // 10:,} ",
                ),
            }
        )


PARTS = {"audit_reading": audit_reading, "audit_replay": audit_replay}
