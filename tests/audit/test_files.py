"""Which files make up a log, and which part of it a period takes."""

import gzip
import json
import os
from datetime import UTC, datetime

import pytest

from relayauth.audit.files import logs_to_read
from relayauth.audit.period import Period
from relayauth.audit.reading import read_events
from relayauth.errors import RelayAuthError

NOW = datetime(2030, 1, 31, 23, 30, tzinfo=UTC)


def line(tool):
    return json.dumps({"v": 1, "time": NOW.isoformat(), "event": "call", "tool": tool}) + "\n"


@pytest.mark.parametrize(
    "names",
    [
        ["audit.jsonl.10.gz", "audit.jsonl.2.gz", "audit.jsonl.1", "audit.jsonl"],
        ["audit.jsonl-20291231.gz", "audit.jsonl-20300101", "audit.jsonl"],
        ["audit.2.jsonl.gz", "audit.1.jsonl"],
        ["audit-2030-01-01T09-00-00.000.jsonl", "audit.jsonl"],
        ["audit.jsonl.1", "audit.jsonl.gz", "audit.jsonl"],
    ],
)
def test_rotated_files_come_oldest_first(tmp_path, names):
    for name in [*reversed(names), "audit.jsonl.bak", "audit-2.jsonl", "other.jsonl.1"]:
        (tmp_path / name).write_text(line(name))
    assert [log.name for log in logs_to_read(tmp_path / "audit.jsonl", [])] == names


def test_two_ways_of_naming_are_ordered_by_age(tmp_path):
    names = ["audit.jsonl.1", "audit.jsonl-20300101"]
    for age, name in enumerate(names):
        (tmp_path / name).touch()
        os.utime(tmp_path / name, (age, age))
    assert [log.name for log in logs_to_read(tmp_path / "audit.jsonl", [])] == names


def test_a_file_and_its_compressed_copy_are_read_once(tmp_path):
    (tmp_path / "audit.jsonl.1").write_text(line("act"))
    (tmp_path / "audit.jsonl.1.gz").write_bytes(gzip.compress(line("act").encode()))
    assert logs_to_read(tmp_path / "audit.jsonl", []) == [tmp_path / "audit.jsonl.1"]


def test_a_log_that_cannot_be_read_back_is_an_error(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    causes = {None: "standard error", tmp_path / "absent": "No such", tmp_path / "pipe": "regular"}
    for configured, cause in causes.items():
        with pytest.raises(RelayAuthError, match=cause):
            logs_to_read(configured, [])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_gzip_is_known_by_its_content(tmp_path, encoding):
    (tmp_path / "log").write_bytes(gzip.compress(line("act").encode(encoding)))
    assert [event["tool"] for event in read_events([tmp_path / "log"], [])] == ["act"]


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("90m", "2030-01-31T22:00Z"),
        ("2030-01-02", "2030-01-02T00:00Z"),
        ("2030-01-02 14:02+01:00", "2030-01-02T13:02Z"),
        ("14:02", "2030-01-31T14:02Z"),
        ("00:15+01:00", "2030-01-31T23:15Z"),
    ],
)
def test_a_period_includes_its_start_and_not_its_end(text, meant):
    moment = datetime.fromisoformat(meant)
    assert Period.of(text, None, NOW) == Period(moment, None)
    assert Period.of(text, None, NOW).includes(moment)
    assert not Period.of(None, text, NOW).includes(moment)


def test_a_period_that_makes_no_sense_is_refused():
    with pytest.raises(RelayAuthError, match='--until "soon" is neither'):
        Period.of(None, "soon")
    with pytest.raises(RelayAuthError, match="the period is empty"):
        Period.of("1h", "2h")
