"""`relayauth audit` answers the helpdesk and the auditor."""

import asyncio
import csv
import gzip
import io
import json
import os
import subprocess
import sys
import threading
import tracemalloc

import pytest

from relayauth.audit import reading
from relayauth.audit.log import AuditLog
from relayauth.audit.reading import Skipped, read_events, read_headings
from relayauth.audit.stderr import defused
from tests.harness import RESOURCE, write_project
from tests.servers import counting_server


def line(request_id, minute=0, **fields):
    start = {"v": 1, "time": f"2030-01-31T14:{minute:02}:00.000Z", "event": "call"}
    usual = {"outcome": "allow", "tenant": "acme", "subject": "u-1", "request_id": request_id}
    return json.dumps(start | usual | fields) + "\n"


def result(request_id, rows, kept, **fields):
    named = {"rows": rows} if rows else {}
    return line(request_id, event="result", rows_kept=kept, rows_dropped=0, **named, **fields)


@pytest.fixture
def config(tmp_path):
    tenants = {"acme": {"issuer": "https://sso.example"}}
    settings = {"resource": RESOURCE, "tenants": tenants, "audit": "audit.jsonl"}
    history = {"calls": {"of": "act", "within": "1h"}}
    return write_project(tmp_path, settings | {"state": "state.db", "history": history})


@pytest.fixture
def ask(tmp_path, command):
    """Gives the request ids of the chosen events, and what was said on standard error."""

    def run(lines, *flags):
        (tmp_path / "given").write_text("".join(lines))
        outcome = command("audit", "--file", tmp_path / "given", "--json", *flags)
        assert outcome.code == 0, outcome.err
        return [json.loads(text)["request_id"] for text in outcome.out.splitlines()], outcome.err

    return run


def test_one_command_says_why_a_person_was_denied(config, command):
    denial = {"outcome": "deny", "tool": "refund", "resource": 'Ticket::"7"', "reason": "Not yours"}
    lines = [
        line(f"r{minute}", minute, subject_name="EMEA One", policies=["own"], **denial)
        for minute in (1, 2, 3)
    ]
    config.with_name("audit.jsonl").write_text("".join(lines))
    period = ("--since", "2030-01-31T15:02+01:00", "--until", "2030-01-31T14:03")
    assert command("audit", config, "--subject", "emea one", *period).out == (
        "2030-01-31T14:02:00.000Z  call          deny       acme/u-1 (EMEA One)  refund"
        '  Ticket::"7"  Not yours  [own]  request r2\n'
    )


def test_a_policy_is_matched_by_its_whole_id(ask):
    lines = [line("a", policies=["x", "own"]), line("b", policies=["owner"]), line("c")]
    assert ask(lines, "--policy", "own")[0] == ["a"]


PEOPLE = [
    line("before"),
    line("named", subject_name="\u00c9mea"),
    line("namesake", subject="u-2", tenant="globex", subject_name="E\u0301MEA"),
    line("same-id", tenant="globex"),
    line("impostor", subject="u-3", subject_name="u-1"),
    line("typed", event="revocation", subject="\u00e9mea"),
]


@pytest.mark.parametrize(
    ("flags", "found", "said"),
    [
        (["\u00e9mea"], "before named namesake typed", "2 subjects, and all are included: acme/u-1, globex/u-2"),
        (["\u00c9MEA", "--tenant", "acme"], "before named", "is the name of acme/u-1\n"),
        (["globex/\u00e9mea"], "namesake", "is the name of globex/u-2\n"),
        (["u-1"], "before named same-id", "taken as a subject; it is also the name of acme/u-3"),
        (["mea"], "", "did you mean acme/u-1 (\u00c9mea), globex/u-2"),
    ],
)  # fmt: skip
def test_a_name_finds_every_line_of_those_who_have_it(ask, flags, found, said):
    chosen, notes = ask(PEOPLE, "--subject", *flags)
    assert chosen == found.split()
    assert said in notes


def test_a_pipe_is_read_once_and_says_what_that_costs(tmp_path, command):
    os.mkfifo(pipe := tmp_path / "pipe")
    lines = line("before") + line("named", subject_name="emea-1") + line("after")
    threading.Thread(target=pipe.write_text, args=[lines], daemon=True).start()
    outcome = command("audit", "--file", pipe, "--subject", "emea-1")
    assert [text.split()[-1] for text in outcome.out.splitlines()] == ["named", "after"]
    assert "read only once" in outcome.err


RECORDS = [
    line("call", resource='Ticket::"7"'),
    line("asked", event="decision", resource='Ticket::"7"'),
    line("order", resource='Order::"7"'),
    line("other", resource='Ticket::"77"', input={"id": 77, "amounts": [7]}),
    line("bulk", resource='Ticket::"5"', input={"items": [{"id": 5}, {"id": 7}]}),
    line("odd", resource='Host::"fe80::\\"1\\u{a}"'),
    result("rows", {"Ticket": ["6", "7"]}, 2),
    result("none", {"Ticket": ["17"]}, 1),
]


@pytest.mark.parametrize(
    ("record", "found"),
    [
        ('Ticket::"7"', "call asked bulk rows"),
        ("ticket::7", "call asked bulk rows"),
        ("7", "call asked order bulk rows"),
        ('fe80::"1\n', "odd"),
    ],
)
def test_a_record_is_found_in_calls_and_among_rows(ask, record, found):
    assert ask(RECORDS, "--resource", record) == (found.split(), "")


def test_results_that_do_not_name_all_their_rows_are_owned_up_to(ask):
    lines = [
        result("long", {"Ticket": ["1"]}, 2000),
        result("older", None, 3),
        result("lost", {"Ticket": ["1"]}, 1, cut={"rows": "0" * 32}),
        result("found", {"Ticket": ["7"]}, 2000),
        result("withheld", None, 3, outcome="withheld"),
        result("not-asked-about", None, 3, subject="u-2"),
    ]
    chosen, notes = ask(lines, "--resource", "7", "--subject", "u-1")
    assert chosen == ["found"]
    assert "3 other result(s)" in notes and "request long" in notes


def test_a_row_is_found_in_the_parts_of_a_long_line(tmp_path, command):
    log = AuditLog(tmp_path / "log")
    ids = [f"ticket-{number:06}" for number in range(1000)]
    log.record("result", outcome="allow", rows={"Ticket": ids}, rows_kept=1000)
    log.close()
    assert '"cut"' in (tmp_path / "log").read_text()
    outcome = command("audit", "--file", tmp_path / "log", "--resource", ids[-1])
    assert ('gave Ticket::"ticket-000999"' in outcome.out, outcome.err) == (True, "")


def test_a_filter_holds_however_a_line_is_spelt(ask):
    escaped = line("escaped", tool="act").replace('"tool": "act"', '"t\\u006fol" : "\\u0061ct"')
    lines = [
        escaped,
        line("surrogate", tool="act", detail="\ud800", subject_name="\ud800"),
        line("unfit", tool="act", rows_kept="many", policies=None),
        line("basic-time", tool="act", time="20300131T140000Z"),
        " " + line("indented", tool="act"),
    ]
    chosen, notes = ask(lines, "--tool", "act")
    assert chosen == ["escaped", "surrogate", "unfit", "basic-time"]
    assert "given: 1 line(s) are not audit events, first line 5" in notes


@pytest.mark.parametrize(
    "odd", ['"time": "2030-01-31t14:00:00z"', '"number": ' + "9" * 5000], ids=["time", "number"]
)
def test_a_forged_line_that_only_a_heading_accepts_is_defused(tmp_path, odd):
    forged = line("forged").replace("{", "{ ").replace("}", f", {odd}}}")
    (tmp_path / "log").write_text(forged + defused(forged))
    skipped = []
    assert (len(list(read_headings([tmp_path / "log"], skipped))), skipped) == (1, [2])


def test_the_summary_counts_failures_and_shows_names(tmp_path, command):
    failed = line("a", event="result", outcome="failed", tool="export")
    (log := tmp_path / "log").write_text(failed + line("b", outcome="deny", subject_name="emea-1"))
    summary = json.loads(command("audit", "--file", log, "--summary", "--json").out)
    assert (summary["failed_tools"], summary["names"]) == ({"export": 1}, {"acme/u-1": "emea-1"})
    assert "1  acme/u-1 (emea-1)" in command("audit", "--file", log, "--summary").out
    as_csv = command("audit", "--file", log, "--summary", "--csv").out
    assert "refused_callers,acme/u-1,emea-1,1" in as_csv
    assert command("audit", "--file", log, "--outcome", "failed").out.endswith(
        "export  request a\n"
    )


def test_rotated_files_are_read_unless_files_are_given(config, command):
    old, live = config.with_name("audit.jsonl.1.gz"), config.with_name("audit.jsonl")
    old.write_bytes(gzip.compress(line("old").encode()))
    live.write_text(line("new"))
    for flags, found in [
        ([config], ["old", "new"]),
        (["--file", live, old], ["new", "old"]),
        (["--file", old, "--file", live], ["old", "new"]),
        (["--file", live, config], ["new"]),
    ]:
        outcome = command("audit", *flags)
        assert ([text.split()[-1] for text in outcome.out.splitlines()], outcome.err) == (found, "")


@pytest.mark.parametrize("flags", [[], ["--summary"], ["--subject", "u-1"]])
def test_a_damaged_file_is_an_error_after_all_else_is_printed(config, command, flags):
    packed = gzip.compress(line("first", outcome="early").encode())
    config.with_name("audit.jsonl.3.xz").write_bytes(b"\xfd7zXZ\0")
    config.with_name("audit.jsonl.2.gz").write_bytes(packed[:10] + b"\xff" * 20)
    config.with_name("audit.jsonl.1.gz").write_bytes(packed[:-4])
    config.with_name("audit.jsonl").write_text(line("last", outcome="late"))
    outcome = command("audit", config, *flags)
    assert (outcome.code, "early" in outcome.out, "late" in outcome.out) == (2, True, True)
    assert "1.gz: cannot be read past line 1: its gzip data ends too soon" in outcome.err
    assert "2.gz: cannot be read: its gzip data is damaged" in outcome.err
    assert "3.xz: cannot be read: it is compressed with xz" in outcome.err


def test_a_spreadsheet_gets_text(tmp_path, command):
    cells = {
        "=1+1": "'=1+1",
        "  @SUM(A1)": "'  @SUM(A1)",
        "\t-1": "\\t-1",
        "\uff1d1": "'\uff1d1",
        'a;"+1': "a;'\"+1",
        "a\r\n=1\x1b": "a\\r\\n=1\\x1b",
        "108234567890123456789": "'108234567890123456789",
        "12e4": "'12e4",
        "\u00c9mea, 1": "\u00c9mea, 1",
        "x" * 40_000: "x" * 32_000 + "... (cut short; --json has all of it)",
    }
    (log := tmp_path / "log").write_text("".join(line("a", subject_name=name) for name in cells))
    text = command("audit", "--file", log, "--csv").out
    assert text.startswith("\ufefftime,event,") and text.count("\ufeff") == 1
    rows = csv.DictReader(io.StringIO(text))
    assert [row["subject_name"] for row in rows] == list(cells.values())
    assert command("audit", "--file", log, "--csv", "--json").code == 2


def test_skipped_lines_take_no_memory(tmp_path):
    (tmp_path / "log").write_text("text\n" * 10_000)
    skipped = Skipped()
    tracemalloc.start()
    events = list(read_events([tmp_path / "log"], skipped))
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert (events, len(skipped)) == ([], 10_000)
    assert kept < 100_000


@pytest.mark.parametrize("is_a_terminal", [True, False])
def test_progress_is_shown_only_on_a_terminal(ask, monkeypatch, is_a_terminal):
    monkeypatch.setattr(reading, "_LINES_BETWEEN_REPORTS", 1)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_a_terminal)
    monkeypatch.setenv("TERM", "xterm")
    chosen, notes = ask([line("a"), line("b")])
    assert (chosen, "Reading" in notes) == (["a", "b"], is_a_terminal)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--csv"]])
def test_a_closed_pipe_is_no_error(tmp_path, flags):
    (tmp_path / "log").write_text(line("a") * 20_000)
    arguments = [sys.executable, "-m", "relayauth", "audit", "--file", tmp_path / "log", *flags]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_revoking_a_name_says_whom_it_may_mean(config, command):
    log = config.with_name("audit.jsonl")
    log.write_text(line("a", subject="u 1", subject_name="EMEA-1"))
    for _ in range(2):  # the first revocation's own line does not make the name a subject
        outcome = command("revoke", config, "--subject", "emea-1", "--client", "app1")
        assert (outcome.code, outcome.out) == (
            0,
            "Revoked: tenant acme, subject emea-1, client app1\n",
        )
        assert 'has not seen the subject "emea-1"' in outcome.err
        assert (
            f"relayauth revoke {config} --tenant acme --subject 'u 1' --client app1\n"
            in outcome.err
        )
    assert log.read_text().count('"revocation"') == 2
    for subject in ("u 1", "acme/u 1"):
        assert command("revoke", config, "--subject", subject).err == ""


def test_a_revocation_holds_where_the_subject_cannot_be_checked(config, command):
    config.with_name("audit.jsonl.1.gz").write_bytes(b"\x1f\x8b")
    damaged = command("revoke", config, "--subject", "u-1", "--json")
    settings = json.loads(config.read_text())
    del settings["audit"]
    config.write_text(json.dumps(settings))
    no_log = command("revoke", config, "--subject", "u-1", "--json")
    for outcome, cause in ((damaged, "ends too soon"), (no_log, "goes to standard error")):
        assert (outcome.code, json.loads(outcome.out)["revoked"]) == (0, True)
        assert "could not check" in outcome.err and cause in outcome.err


def test_the_history_of_a_name_says_whom_it_may_mean(config, command):
    config.with_name("audit.jsonl").write_text(line("a", subject_name="emea-1"))
    for mistaken in ("emea-1", "acme/emea-1"):
        outcome = command("history", config, "--subject", mistaken)
        assert f"relayauth history {config} --tenant acme --subject u-1\n" in outcome.err
    for subject in ("u-1", "acme/u-1"):
        assert command("history", config, "--subject", subject).err == ""


async def test_the_history_of_a_subject_is_found_and_cleared_under_its_tenant(modern_site, command):
    site, history = modern_site, {"calls": {"of": "act", "within": "1h"}}
    tenants = {"acme": {"issuer": site.provider.issuer}, "globex": {"issuer": "https://g.example"}}
    await site.start(counting_server()[0], history=history, tenants=tenants)
    for subject in ("u-1", "u-2", "acme/u-2", "acme/u-2"):
        assert (await site.user(subject).call("act")).ok

    async def shown(*flags):
        return (await asyncio.to_thread(command, "history", site.config, "--subject", *flags)).out

    assert await shown("acme/u-1") == "calls: 1\n"
    assert await shown("acme/u-2") == "calls: 2\n"  # a real subject comes first
    assert await shown("acme/u-1", "--clear", "calls") == "Cleared calls: 1\n"
    assert await shown("u-1", "--tenant", "acme") == "calls: 0\n"
