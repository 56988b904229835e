import os
import sys
from pathlib import Path

# The tests run on every core already, and idle BLAS threads would only spin beside them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The benchmarks are not installed. They are found in the checkout, after the installed package.
sys.path.append(str(Path(__file__).parents[1]))
