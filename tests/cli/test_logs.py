"""--progress, --quiet and shell completion."""

import re
import time
from pathlib import Path

import pytest
from support.cli import run

from nnsembed import progress

pytestmark = pytest.mark.usefixtures("folder")

COMMANDS = [
    "build data.npy -o new",
    "build data.npy -o new --shards 2",
    "query index.msgpack queries.npy",
    "query index.msgpack --self",
    "nearest data.npy queries.npy",
    "info index.msgpack",
    "add index.msgpack queries.npy",
    "remove index.msgpack -",
    "compact index.msgpack",
    "embed data.npy",
]


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_writes_plain_lines_of_progress_and_nothing_else_if_quiet(command):
    outcome = run(*command.split(), "--progress", "--quiet").succeeded()
    assert all(
        re.fullmatch("nnsembed: progress: [ -~]+", line) for line in outcome.stderr.splitlines()
    )
    assert "100% done" in outcome.stderr
    plain = run(*command.split(), "--quiet").succeeded()
    assert (plain.stderr, plain.output) == ("", outcome.output)


def test_a_file_of_queries_is_counted_so_that_its_share_is_known():
    assert "searching, 0% done" in run("query", "index.msgpack", "queries.npy", "--progress").stderr


def test_a_build_of_one_segment_claims_no_share():
    lines = run("build", "data.npy", "-o", "new", "--progress").succeeded().stderr.splitlines()
    assert "nnsembed: progress: building segments" in lines


def test_a_long_stage_reports_its_share_and_the_time_left(monkeypatch):
    monkeypatch.setattr(progress, "_FIRST_PAUSE", 0.001)
    lines, meter = [], progress.Progress()
    with progress.logged(lines.append), meter.stage("searching", 1000):
        meter.advance(100)
        meter.begin(400)
        progress.searched(9, 10)  # That is a pilot.
        progress.searched(150, 400)
        deadline = time.monotonic() + 60
        while "25%" not in lines[-1] and time.monotonic() < deadline:
            time.sleep(0.001)
    assert any(re.fullmatch(r"searching, 25% done, about \d+ s left", line) for line in lines)


def test_quiet_drops_notes_but_not_errors_or_reports():
    Path("named.csv").write_text("name,x\na,1\nb,2\n")
    assert "note" in run("nearest", "named.csv", "--self").stderr
    assert run("nearest", "named.csv", "--self", "--quiet").stderr == ""
    assert "recall 1.000" in run("nearest", "named.csv", "--self", "--quiet", "--check", 2).stderr
    run("nearest", "missing.csv", "--self", "--quiet").refusal()


@pytest.mark.parametrize(
    ("words", "offered"),
    [
        ("ne", "plain,nearest"),
        ("query --one", "plain,--one-per-group"),
        ("query --group o", "plain,other"),
        ("query in", "file,in"),
        ("build data.npy --labels na", "file,na"),
    ],
)
def test_a_shell_can_complete_commands_flags_choices_and_files(words, offered, monkeypatch):
    monkeypatch.setenv("_NNSEMBED_COMPLETE", "bash_complete")
    monkeypatch.setenv("COMP_WORDS", f"nnsembed {words}")
    monkeypatch.setenv("COMP_CWORD", str(len(words.split())))
    assert run().succeeded().stdout.split() == [offered]
