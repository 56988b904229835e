"""Peers' builds: each in a child process with a time limit, and kept in a folder."""

import json
import os
import pickle
import subprocess
import sys
import threading
import time
from dataclasses import asdict, dataclass
from pathlib import Path

import xxhash

from nnsembed.bench.machine import limit_library_threads
from nnsembed.bench.method import BuildCost
from nnsembed.bench.peers.base import BuiltPeer, PeerUnavailable
from nnsembed.bench.report import write_json
from nnsembed.bench.timing import timed


@dataclass(frozen=True)
class BuildStore:
    """A folder of builds, named after the points that they hold.

    Attributes:
        time_limit: seconds that a missing build may take. At 0, none is started.
    """

    folder: Path
    time_limit: float

    def fetch(self, peer: BuiltPeer) -> tuple[Path, BuildCost]:
        """Where the peer's build is, and what it cost when it was made."""
        points = peer.points
        digest = xxhash.xxh3_64_hexdigest(points.data, seed=len(points))
        stem = f"{digest}-{points.dtype}-{peer.graph_name}-{peer.threads}t"
        path, record = self.folder / f"{stem}.index", self.folder / f"{stem}.json"
        # The record is written last, so a build that was cut short is never opened.
        if not record.exists():
            if self.time_limit == 0:
                raise PeerUnavailable("has no cached build")
            self.folder.mkdir(parents=True, exist_ok=True)
            _build_in_child(peer, path, record, self.time_limit)
        return path, BuildCost(**json.loads(record.read_text()))


def _build_in_child(peer: BuiltPeer, path: Path, record: Path, time_limit: float) -> None:
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-c", f"import {__name__}; {__name__}.build_for_parent()"],
            input=pickle.dumps((peer, path, record)),
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            capture_output=True,
            timeout=time_limit,
        )
    except subprocess.TimeoutExpired:
        raise PeerUnavailable(f"ran out of time: its build took over {time_limit:g} s") from None
    if not record.exists():
        said = child.stderr.decode(errors="replace").splitlines()
        has_reason = child.returncode == 1 and said
        raise PeerUnavailable(said[-1] if has_reason else "failed: its build crashed")


def build_for_parent() -> None:
    """The whole life of the child process."""
    threading.Thread(target=_end_with, args=(os.getppid(),), daemon=True).start()
    peer, path, record = pickle.load(sys.stdin.buffer)
    try:
        build = peer.builder()
        with limit_library_threads(peer.threads):
            cpu_start = time.process_time()
            save, seconds = timed(build)
            cpu_seconds = time.process_time() - cpu_start
        save(path)
        write_json(record, asdict(BuildCost(seconds, cpu_seconds, path.stat().st_size)))
    except Exception as error:
        sys.exit(str(failure(error)))


def _end_with(parent: int) -> None:
    """A signal ends the parent on the spot, with no chance to stop its child."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def failure(error: Exception) -> PeerUnavailable:
    """Whatever another library raised, as one line."""
    first_line = str(error).strip().partition("\n")[0]
    return PeerUnavailable(f"failed: {type(error).__name__}: {first_line}")
