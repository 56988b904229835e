"""The paper's randomised trees, with the (c, r) guarantee or as a search for the k nearest."""

import sys

from nnsembed.model import hashing, trees

NAME = "forest"

# Pickles of a `MetricIndex` look for these modules here.
sys.modules |= {f"{__name__}.hashing": hashing, f"{__name__}.trees": trees}
