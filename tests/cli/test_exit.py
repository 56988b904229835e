"""What a process prints as it ends."""

import subprocess
import sys

SCRIPT = """
import gc, numpy as np, nnsembed

cycle = [nnsembed.build(np.eye(5))]
cycle[0].query(np.ones(5))
cycle.append(cycle)
del cycle
gc.freeze()
"""


def test_an_index_that_is_never_collected_prints_no_leak_report():
    done = subprocess.run([sys.executable, "-I", "-c", SCRIPT], capture_output=True, check=True)
    assert done.stderr == b""
