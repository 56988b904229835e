"""Real processes under real pipes, signals and limits."""

import os
import pty
import resource
import select
import signal
import termios
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from support.cli import finish, run, spawn, start

pytestmark = pytest.mark.usefixtures("folder")

QUERY = ["query", "index.msgpack"]


def ask(process, line=b"0 0 0 0\n"):
    """One line in and one line out, with stdin left open."""
    process.stdin.write(line)
    process.stdin.flush()
    assert select.select([process.stdout], [], [], 60)[0], "no answer came"
    return process.stdout.readline()


def capped(kind, limit):
    return lambda: resource.setrlimit(kind, (limit, limit))


def test_each_line_is_answered_at_once_and_a_rebuild_does_not_disturb_it():
    process = start(*QUERY, "-", "-k", 1, "--no-header")
    first = ask(process)
    run("build", "queries.npy").succeeded()
    assert first.startswith(b"0\t1\t")
    assert ask(process) == b"1" + first[1:]
    finish(process).succeeded()


def test_a_reader_that_leaves_early_ends_the_query_quietly():
    process = start(*QUERY, "data.npy", "-k", 300)
    process.stdout.readline()
    process.stdout.close()
    assert (process.wait(60), process.stderr.read()) == (0, b"")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize("command", [[*QUERY, "queries.npy"], ["info", "index.msgpack"]])
def test_a_full_standard_output_exits_1(command):
    with Path("/dev/full").open("wb") as full:
        assert "standard output: No space left" in spawn(*command, stdout=full).refusal()


def test_a_short_write_is_noticed_when_python_is_unbuffered():
    with Path("out.tsv").open("wb") as file:
        limit, unbuffered = (
            capped(resource.RLIMIT_FSIZE, 99),
            os.environ | {"PYTHONUNBUFFERED": "1"},
        )
        outcome = spawn(*QUERY, "queries.npy", stdout=file, prepare=limit, env=unbuffered)
    assert "standard output: File too large" in outcome.refusal()


def test_closed_streams_fail_only_the_command_that_needs_them():
    spawn("build", "data.npy", prepare=lambda: os.closerange(0, 3)).succeeded()
    assert "standard output" in spawn(*QUERY, "queries.npy", prepare=lambda: os.close(1)).refusal()


@pytest.mark.parametrize(
    ("command", "output"),
    [
        (["build", "data.npy"], "index.msgpack"),
        (["add", "index.msgpack", "data.npy"], "index.msgpack"),
        ([*QUERY, "data.npy", "-o", "out.csv"], "out.csv"),
    ],
)
def test_a_write_that_runs_out_of_room_changes_nothing(nothing_changes, command, output):
    outcome = spawn(*command, prepare=capped(resource.RLIMIT_FSIZE, 2000))
    assert f"{output}: File too large" in outcome.refusal()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("command", [["build", "-"], [*QUERY, "-", "-k", 1, "-o", "out.tsv"]])
def test_a_signal_stops_a_job_quietly_and_leaves_no_file(nothing_changes, command, number):
    process = start(*command)
    process.stdin.write(b"0.125 0.125 0.125 0.125\n" * 10_000)  # more than a pipe holds
    process.stdin.flush()
    process.send_signal(number)
    process.wait(60)
    assert finish(process) == (-number, b"", "")


@pytest.mark.skipif(not Path("/proc/self").exists(), reason="only Linux enforces this cap")
def test_data_beyond_a_memory_cap_is_refused():
    np.lib.format.open_memmap("sparse.npy", "w+", np.uint8, (1 << 25, 128))
    assert (
        "memory"
        in spawn("build", "sparse.npy", prepare=capped(resource.RLIMIT_AS, 2 << 30)).refusal()
    )


def test_a_terminal_gets_a_confirmation_and_a_log_gets_nothing():
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    process = start("build", "data.npy", stderr=terminal)
    os.close(terminal)
    shown = b""
    with suppress(OSError):  # Linux ends a terminal with EIO
        while piece := os.read(screen, 4096):
            shown += piece
    os.close(screen)
    finish(process).succeeded()
    assert b"Wrote an index of 300 points" in shown
    assert spawn("build", "data.npy").succeeded().stderr == ""
