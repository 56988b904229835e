"""The cases that the sections measure, and the indexes that they share."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from benchmarks import datasets
from nnsembed.bench.peers import PeerKind, Peers, open_peers, peer_kinds
from nnsembed.bench.peers.builds import BuildStore
from nnsembed.bench.scoring import Problem
from nnsembed.bench.subject import Subject
from nnsembed.spaces import space_for

HEADLINE_P = 4
INF = float("inf")


class Case(NamedTuple):
    """A data set under a norm.

    Attributes:
        calibrated: whether to calibrate on half of the queries and measure on the other half.
    """

    data: str
    p: float
    norm: str = "lp"
    calibrated: bool = False
    metric: str | None = None

    @property
    def k(self) -> int:
        """Planted instances have one neighbour worth finding."""
        return 1 if self.data in ("planted", "spikes") else 10

    @property
    def shape(self) -> str | None:
        return "28x28" if (self.data, self.norm) == ("fashion", "schatten") else None

    @property
    def query_count(self) -> int:
        """Fewer for matrices, where the peers are slow."""
        if self.norm == "lp":
            return 1000
        return 200 if self.shape else 500

    def __str__(self) -> str:
        words = [
            f"`{self.data}`" + (" as 28 x 28" if self.shape else ""),
            self.metric or (f"p={self.p:g}" if self.norm == "lp" else f"Schatten p={self.p:g}"),
        ]
        return ", ".join(words + ["k=1"] * (self.k == 1) + ["calibrated"] * self.calibrated)


NATURAL_SETS = ("fashion", "rootsift", "text")
VECTOR_CASES = [Case(data, p) for data in NATURAL_SETS for p in (1, 1.5, 2, 4, 8, INF)]
COVARIANCE_CASES = [Case("cov12", p, "schatten") for p in (1, 4, INF)]
IMAGE_CASES = [Case("fashion", p, "schatten") for p in (1, 3, INF)]
CALIBRATED_SPIKES = Case("spikes", 8, calibrated=True)


@dataclass
class Workbench:
    """What a section works with.

    Attributes:
        baseline: an interpreter that has an earlier release, to compare with.
        notes: remarks, such as the peers left out, to print below the running section's table.
    """

    data_folder: Path
    output_folder: Path
    store: BuildStore
    baseline: str | None = None
    notes: list[str] = field(default_factory=list)
    _arrays: dict[str, datasets.Pair] = field(default_factory=dict)
    _subjects: dict[Case, Subject] = field(default_factory=dict)

    def arrays(self, data: str) -> datasets.Pair:
        """Give a data set's points and all its queries."""
        if data not in self._arrays:
            self._arrays[data] = datasets.load(self.data_folder, data)
        return self._arrays[data]

    def problem(self, case: Case) -> Problem:
        base, queries = self.arrays(case.data)
        space, points = space_for(base, norm=case.norm, p=case.p, shape=case.shape)
        return Problem(space, points, space.check(queries[: case.query_count]), case.k)

    def subject(self, case: Case) -> Subject:
        """The case's index, built on one thread the first time that it is asked for."""
        if case not in self._subjects:
            problem, sample = self.problem(case), None
            if case.calibrated:
                sample = problem.queries[::2].copy()
                problem = replace(problem, queries=problem.queries[1::2].copy())
            self._subjects[case] = Subject.build(problem, calibrate=sample)
        return self._subjects[case]

    def peers(self, case: Case, kinds: Sequence[PeerKind] | None = None) -> Peers:
        """The case's peers, all of them by default, with a note on each that is left out."""
        problem = self.problem(case)
        peers = open_peers(kinds or peer_kinds(problem.space), problem, 1, self.store)
        self.note_left_out(case, peers.left_out)
        return peers

    def note_left_out(self, case: Case, left_out: dict[str, str]) -> None:
        if left_out:
            reasons = "; ".join(f"{name} {reason}" for name, reason in left_out.items())
            self.notes.append(f"Left out of {case}: {reasons}.")
