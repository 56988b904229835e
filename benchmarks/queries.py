"""Queries per second against the peers, and the recall delivered on request."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks import datasets
from benchmarks.rows import Row, at_least, at_most, speed_row
from benchmarks.workbench import (
    CALIBRATED_SPIKES,
    COVARIANCE_CASES,
    HEADLINE_P,
    IMAGE_CASES,
    INF,
    NATURAL_SETS,
    VECTOR_CASES,
    Case,
    Workbench,
)
from nnsembed.bench.peers import PeerKind
from nnsembed.bench.peers.scans import FaissFlat, NumpyScan
from nnsembed.bench.peers.symphony_qg import QuantizedSymphonyQg, SymphonyQg
from nnsembed.bench.plots import plot_recall_against_speed
from nnsembed.bench.race import Race, race
from nnsembed.bench.report import figure
from nnsembed.bench.scoring import Judge
from nnsembed.bench.subject import DEFAULT_RECALL, Subject
from nnsembed.bench.sweep import fastest, retime, try_setting

_REQUESTS = (0.9, 0.95, 0.99)
_COMPARED = (0.95, 0.99)
_SHORTFALL, _SHORTFALL_ELSEWHERE = 0.01, 0.02


def vectors(bench: Workbench) -> Iterator[Row]:
    """The plain request against the best peer, with whole curves at p=4."""
    curves = {}
    for case in VECTOR_CASES:
        is_drawn = case.p == HEADLINE_P
        outcome = race(bench.subject(case), bench.peers(case).methods, _COMPARED, is_drawn)
        if is_drawn:
            curves[f"{case.data}, p={case.p:g}, k={case.k}, one thread"] = outcome.results()
            plot_recall_against_speed(bench.output_folder / "headline.png", curves)
        yield from _race_rows(case, outcome, 1.3 if case.p == 2 else 2 if case.p <= 4 else 5)


def spikes(bench: Workbench) -> Iterator[Row]:
    """Data on which l_p and l_2 disagree."""
    yield from _against(bench, CALIBRATED_SPIKES, 100)
    subject = bench.subject(CALIBRATED_SPIKES)
    evaluations = float(subject.query(subject.problem.queries).distance_evaluations.mean())
    count = len(subject.index)
    what = f"{CALIBRATED_SPIKES}, distance evaluations at `--recall {DEFAULT_RECALL}`"
    yield Row(what, figure(evaluations), f"n = {count:,}", evaluations / count, at_most(0.1))


def descriptors(bench: Workbench) -> Iterator[Row]:
    """Dense image descriptors, which coarse codes do not suit, against SymphonyQG."""
    case = Case("daisy", 2)
    peers = bench.peers(case, [SymphonyQg, QuantizedSymphonyQg])
    yield from _race_rows(case, race(bench.subject(case), peers.methods, [DEFAULT_RECALL]), 1)


def matrices(bench: Workbench) -> Iterator[Row]:
    """Matrices against the best Frobenius index with re-ranking."""
    for cases, factor in ((COVARIANCE_CASES, 12), (IMAGE_CASES, 3)):
        for case in cases:
            yield from _against(bench, case, factor)


def exact(bench: Workbench) -> Iterator[Row]:
    """The exact scan against faiss flat and against NumPy."""
    for data in NATURAL_SETS:
        for p in (2.7, 4):
            yield from _scan_against(bench, Case(data, p), FaissFlat, 150)
    for p in (1, 3, INF):
        yield from _scan_against(bench, Case("cov12", p, "schatten"), NumpyScan, 100)


def recall(bench: Workbench) -> Iterator[Row]:
    """The recall delivered. In place of a ratio stands the largest shortfall."""
    planted = [Case("planted", 4), Case("spikes", 8), CALIBRATED_SPIKES]
    for case in VECTOR_CASES + planted + COVARIANCE_CASES + IMAGE_CASES:
        subject = bench.subject(case)
        for k in (1, 10, 100) if case.p == HEADLINE_P and case.k > 1 else [case.k]:
            what = str(case) + f", k={k}" * (k != case.k)
            yield _recall_row(what, subject, subject.problem.queries, k, _SHORTFALL)
    headwords = datasets.headwords()
    for case in (case for case in VECTOR_CASES if case.data == "text"):
        yield _recall_row(
            f"{case}, headwords", bench.subject(case), headwords, case.k, _SHORTFALL_ELSEWHERE
        )


def _recall_row(what: str, subject: Subject, queries: np.ndarray, k: int, allowed: float) -> Row:
    problem = replace(subject.problem, queries=queries, k=k)
    judge = Judge(problem, subject.index.query(queries, k, exact=True).ids)
    delivered = [
        judge.score(subject.index.query(queries, k, recall=asked).ids).recall for asked in _REQUESTS
    ]
    shortfall = max(0, *(asked - got for asked, got in zip(_REQUESTS, delivered, strict=True)))
    ours, asked = ", ".join(f"{got:.3f}" for got in delivered), ", ".join(map(str, _REQUESTS))
    return Row(what, ours, f"asked: {asked}", round(shortfall, 6), at_most(allowed))


def _against(bench: Workbench, case: Case, factor: float) -> Iterator[Row]:
    outcome = race(bench.subject(case), bench.peers(case).methods, [DEFAULT_RECALL])
    return _race_rows(case, outcome, factor)


def _race_rows(case: Case, outcome: Race, factor: float) -> Iterator[Row]:
    """Each request against the peers' best at its recall, then the default against our own."""
    for asked, ours in outcome.requests.items():
        if theirs := fastest(outcome.theirs, asked):
            what = f"{case}, `--recall {asked}`"
            yield speed_row(what, ours, theirs, at_least(factor), results=outcome.results())
    if by_hand := fastest([*outcome.efforts, outcome.scan], DEFAULT_RECALL):
        # In the race, the default finds the caches as the peers left them, and warms them for this.
        ((default, by_hand),) = retime([outcome.requests[DEFAULT_RECALL], by_hand], rounds=9)
        yield speed_row(f"{case}, the default", default, by_hand, at_least(1 / 1.2))


def _scan_against(bench: Workbench, case: Case, kind: PeerKind, factor: float) -> Iterator[Row]:
    subject = bench.subject(case)
    for method in bench.peers(case, [kind]).methods:
        trials = [try_setting(scan, 0, subject.judge) for scan in (subject.by_scan(), method)]
        ((ours, theirs),) = retime(trials, rounds=3)
        yield speed_row(f"{case}, `--exact`", ours, theirs, at_least(factor))
