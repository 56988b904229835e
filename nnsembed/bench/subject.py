"""nnsembed itself, built and queried as a user of the command line would have it."""

import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

import nnsembed
from nnsembed.bench.method import BuildCost, Method, exact_method
from nnsembed.bench.scoring import Judge, Problem
from nnsembed.bench.timing import timed
from nnsembed.neighbours import Neighbours

DEFAULT_RECALL = 0.95


@dataclass(frozen=True)
class Subject:
    """An index mapped from its file, with the judge of its answers."""

    index: nnsembed.Index
    cost: BuildCost
    judge: Judge
    threads: int

    @classmethod
    def build(cls, problem: Problem, threads: int = 1, **options: Any) -> Self:
        """Build, save and load the index, and find the true neighbours by its exact scan."""
        cpu_start = time.process_time()
        built, seconds = timed(lambda: build_index(problem, threads, **options))
        cpu_seconds = time.process_time() - cpu_start
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            path = Path(folder) / "index.msgpack"
            built.save(path)
            cost = BuildCost(seconds, cpu_seconds, path.stat().st_size)
            index = nnsembed.load(path)  # the mapping outlives the file's name
        truth = index.query(problem.queries, problem.k, exact=True)
        return cls(index, cost, Judge(problem, truth.ids), threads)

    @property
    def problem(self) -> Problem:
        return self.judge.problem

    def query(self, queries: np.ndarray, **options: Any) -> Neighbours:
        return self.index.query(queries, self.problem.k, threads=self.threads, **options)

    def by_effort(self) -> Method:
        return Method(
            "nnsembed",
            lambda queries, effort: self.query(queries, effort=effort),
            "--effort {}".format,
            range(1, len(self.index) + 1),
        )

    def by_request(self, recall: float = DEFAULT_RECALL) -> Method:
        return Method(
            "nnsembed, on request",
            lambda queries, _: self.query(queries, recall=recall),
            lambda _: f"--recall {recall}",
            range(1),
        )

    def by_scan(self) -> Method:
        return exact_method("nnsembed scan", lambda queries: self.query(queries, exact=True))


def build_index(problem: Problem, threads: int | None, **options: Any) -> nnsembed.Index:
    """An index of the problem's points in the problem's norm."""
    return nnsembed.build(problem.points, threads=threads, **options | problem.distance_options)


def nearest(problem: Problem, queries: np.ndarray, **options: Any) -> Neighbours:
    """Answer `queries` on the problem's points in one step, with no index kept."""
    options |= problem.distance_options
    return nnsembed.nearest(problem.points, queries, problem.k, **options)
