"""Looking at a sharded build from outside, and a real Dask cluster on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

_DEADLINE_SECONDS = 60
_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def shard_files(folder):
    return sorted(folder.glob("*.shard*"))


def contents_of(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def identities(paths):
    """Enough to tell whether a file has been written again."""
    return [(path.stat().st_ino, path.stat().st_mtime_ns) for path in paths]


def wait_until(condition):
    deadline = time.monotonic() + _DEADLINE_SECONDS
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@contextmanager
def closed_port():
    """An address that refuses connections, and that nothing else can take meanwhile."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"tcp://127.0.0.1:{reserved.getsockname()[1]}"


class LoopbackCluster:
    """A scheduler and its workers, each a process of its own that nothing restarts."""

    def __init__(self, folder):
        self._folder = folder
        self._workers = []

    def __enter__(self):
        from distributed import Client

        card = self._folder / "scheduler.json"
        self.scheduler = self._start("dask_scheduler", "--port", "0", "--scheduler-file", card)
        try:
            wait_until(lambda: card.exists() and card.read_text().endswith("}"))
            self.address = json.loads(card.read_text())["address"]
            self.client = Client(self.address, timeout=_DEADLINE_SECONDS, set_as_default=False)
        except BaseException:
            self.scheduler.kill()
            raise
        return self

    def __exit__(self, *_):
        self.client.close()
        for process in (*self._workers, self.scheduler):
            process.kill()
            process.wait()

    def staff(self, count):
        """Start workers until `count` are alive."""
        self._workers = [worker for worker in self._workers if worker.poll() is None]
        for _ in range(count - len(self._workers)):
            options = ["--no-nanny", "--nthreads", "1", "--memory-limit", "0"]
            self._workers.append(self._start("dask_worker", self.address, *options))
        wait_until(lambda: len(self.client.nthreads()) == count)

    def doom_a_worker(self, module, owner, method):
        """Have one worker SIGKILL itself on reaching a method. Returns its process."""

        def arm():
            from importlib import import_module

            def die(*_arguments, **_options):
                os.kill(os.getpid(), signal.SIGKILL)

            setattr(getattr(import_module(module), owner), method, die)
            return os.getpid()

        (pid,) = self.client.run(arm, workers=[min(self.client.nthreads())]).values()
        return next(worker for worker in self._workers if worker.pid == pid)

    def _start(self, program, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.{program}", *arguments, *_LOOPBACK]
        environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(self._folder)}
        with (self._folder / f"{program}.log").open("ab") as log:
            return subprocess.Popen(
                command, stdout=log, stderr=log, cwd=self._folder, env=environment
            )
