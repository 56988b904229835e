"""Whole processes, as a shell would start them."""

import re
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

NNSEMBED = (sys.executable, "-m", "nnsembed")

# A child's peak starts from its parent's, so the command is started by a small go-between.
_GO_BETWEEN = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def run_quietly(command: list[str]) -> None:
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def peak_own_memory(command: list[str]) -> int:
    """Poll Linux for the most `RssAnon`, which leaves out the pages of mapped files."""
    peak = 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(OSError):
                status = Path(f"/proc/{process.pid}/status").read_text()
                peak = max([peak, *map(int, re.findall(r"RssAnon:\s+(\d+)", status))])
            time.sleep(0.02)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return 1024 * peak


def peak_memory(command: list[str]) -> int:
    """The most bytes that the command, or any one process that it starts, held at once."""
    peak = int(subprocess.check_output([sys.executable, "-c", _GO_BETWEEN, *command]))
    return peak if sys.platform == "darwin" else 1024 * peak
