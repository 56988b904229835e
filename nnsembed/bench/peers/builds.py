"""Peers' builds: each in a child process with a time limit, and kept in a folder."""

import json
import multiprocessing
import os
import threading
import time
from dataclasses import asdict, dataclass
from multiprocessing.connection import Connection
from pathlib import Path

import xxhash

from nnsembed.bench.machine import limit_library_threads
from nnsembed.bench.method import BuildCost
from nnsembed.bench.peers.base import GraphPeer, PeerUnavailable


@dataclass(frozen=True)
class BuildStore:
    """A folder of builds, named after the points that they hold.

    Attributes:
        time_limit: seconds that a missing build may take. At 0, none is started.
    """

    folder: Path
    time_limit: float

    def fetch(self, peer: GraphPeer) -> tuple[Path, BuildCost]:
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
            record.write_text(json.dumps(asdict(_build_in_child(peer, path, self.time_limit))))
        return path, BuildCost(**json.loads(record.read_text()))


def _build_in_child(peer: GraphPeer, path: Path, time_limit: float) -> BuildCost:
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_build, args=(peer, path, sender), daemon=True)
    child.start()
    sender.close()
    try:
        if not receiver.poll(time_limit):
            raise PeerUnavailable(f"ran out of time: its build took over {time_limit:g} s")
        outcome = receiver.recv()
    except EOFError:
        raise PeerUnavailable("failed: its build crashed") from None
    finally:
        child.kill()
        child.join()
        receiver.close()
    if isinstance(outcome, PeerUnavailable):
        raise outcome
    return outcome


def _build(peer: GraphPeer, path: Path, sender: Connection) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        build = peer.builder()
        with limit_library_threads(peer.threads):
            start, cpu_start = time.perf_counter(), time.process_time()
            save = build()
            seconds, cpu_seconds = time.perf_counter() - start, time.process_time() - cpu_start
        save(path)
        sender.send(BuildCost(seconds, cpu_seconds, path.stat().st_size))
    except Exception as error:
        sender.send(failure(error))


def _end_with_parent() -> None:
    """A signal ends the parent on the spot, with no chance to stop its child."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def failure(error: Exception) -> PeerUnavailable:
    """Whatever another library raised, as one line."""
    first_line = str(error).strip().partition("\n")[0]
    return PeerUnavailable(f"failed: {type(error).__name__}: {first_line}")
