"""Every example in the README, the docs and `--help` runs, and prints what it is shown to print."""

import os
import pickle
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from support.cli import run

from nnsembed.index.segment import Segment

PROJECT = Path(__file__).parents[2]
PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").glob("*.md"))]
COMMANDS = ["", "build", "query", "nearest", "info", "add", "remove", "compact", "embed", "bench"]
_SEGMENTS = {}


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    (tmp_path / "sample_data").symlink_to(PROJECT / "sample_data")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)


@pytest.fixture(autouse=True)
def shared_builds(monkeypatch):
    """Most pages build the same index, and a build depends on nothing but its input."""
    build = Segment.build

    def build_once(rows, space, job, threads, progress, shared=None, **how):
        if shared:
            return build(rows, space, job, threads, progress, shared, **how)
        key = pickle.dumps((rows.to_document(), space.to_document(), job))
        if key not in _SEGMENTS:
            _SEGMENTS[key] = build(rows, space, job, threads, progress)
        return _SEGMENTS[key]

    monkeypatch.setattr(Segment, "build", build_once)


def shell(command):
    """A lone command of nnsembed's runs in this process, and any other in bash."""
    if command.lstrip().startswith("nnsembed ") and not re.search(r"[|<>$*;&]", command):
        outcome = run(*shlex.split(command)[1:]).succeeded()
        return outcome.stderr + outcome.stdout
    done = subprocess.run(["bash", "-o", "pipefail", "-c", command], capture_output=True, text=True)
    assert done.returncode == 0, f"{command}\n{done.stderr}"
    return done.stderr + done.stdout


def blocks_of(page):
    return re.findall(r"^```(console|python)\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", [*filter(blocks_of, PAGES)], ids=lambda page: page.name)
def test_the_examples_of_a_page_run_in_order(page):
    namespace = {"__name__": "example"}
    for language, text in blocks_of(page):
        if language == "python":
            exec(compile(text, str(page), "exec"), namespace)
            continue
        for command, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", text, re.M):
            printed = shell(command)
            assert not shown or printed.split() == shown.split()


@pytest.mark.parametrize("command", COMMANDS)
def test_the_examples_of_a_help_text_run_in_order(command):
    text = run(*command.split(), "--help").succeeded().stdout
    examples = re.search(r"Examples?:\n(.*?)\n\n", text, re.S)[1].splitlines()
    assert any(f"nnsembed {command}" in example for example in examples)
    for example in examples:
        shell(example)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
