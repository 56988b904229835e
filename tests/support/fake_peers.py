"""Peers that need no library. A child process must be able to import them."""

import os
import time

import numpy as np

from nnsembed.bench.method import Method
from nnsembed.bench.peers.base import GraphPeer


class Working(GraphPeer):
    name = "working"
    modules = ("numpy",)

    def builder(self):
        return self.build

    def build(self):
        return lambda path: path.write_text(str(os.getpid()))

    def methods(self, path, k):
        return [Method(self.name, lambda queries, _: np.zeros((len(queries), k)), str, range(1))]


class Missing(Working):
    name = "missing"
    modules = ("numpy", "a_module_that_nobody_has")


class Raising(Working):
    name = "raising"

    def build(self):
        raise RuntimeError("too few points\nat line 3")


class Crashing(Working):
    name = "crashing"

    def build(self):
        os._exit(3)


class Endless(Working):
    name = "endless"

    def build(self):
        time.sleep(1000)


class Unsearchable(Working):
    name = "unsearchable"

    def methods(self, path, k):
        return [Method(self.name, lambda queries, _: 1 / 0, str, range(1))]
