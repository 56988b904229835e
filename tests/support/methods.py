"""Indexes with a chosen method, at sizes where the planner might choose another."""

import math
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from unittest import mock

import nnsembed
from nnsembed.methods.boxes.search import Boxes
from nnsembed.methods.graph import inverted_file_fitting
from nnsembed.methods.graph.inverted_file import InvertedFile
from nnsembed.methods.scan.search import Scan
from nnsembed.planning import choice

_DEAR = 1e9


def _scan(columns_read, survivors):
    def built(planner, collection, is_sorted=False):
        scan = Scan.build(collection, planner.threads)
        rival = [scan, *scan.rivals(planner.threads)][-1]
        return replace(rival, columns_read=columns_read, survivors=survivors)

    return built


def _kept(graph, exact):
    return choice.Choice(replace(exact, graph=graph), graph.forest, "a test asked for it")


@contextmanager
def forcing(method):
    """Builds give "graph", "boxes", or a "scan" with bounds: groups or steps for long rows.

    "lists" is a graph that is entered by an inverted file, which takes 4-bit codes.
    """
    changes = []
    if method == "lists":
        method = "graph"
        changes += [
            (inverted_file_fitting, "_FEWEST_VERTICES", 1),
            (InvertedFile, "work", lambda *_: 0.0),
        ]
        changes += [(inverted_file_fitting, "_LIST_SIZE", 50)]
    changes += [(choice.Planner, "_graph_may_pay", lambda *_: method == "graph")]
    if method == "boxes":
        changes += [(choice, "_FEWEST_FOR_BOXES", 1), (Boxes, "work", lambda *_: 1.0)]
        changes += [(Boxes, "counted_on", lambda boxes, _: boxes)]
    else:
        counts = (_DEAR, _DEAR) if method == "graph" else (0.0, 0.0)
        changes += [
            (Boxes, "build_work", lambda _: math.inf),
            (choice.Planner, "_scan", _scan(*counts)),
        ]
    if method == "graph":
        changes += [(choice, "SMALL", 40), (choice, "_if_it_gains", _kept)]
    with ExitStack() as stack:
        for change in changes:
            stack.enter_context(mock.patch.object(*change))
        yield


def build_with(method, points, **options):
    """With no `method`, the planner chooses."""
    if method is None:
        return nnsembed.build(points, **options)
    with forcing(method):
        return nnsembed.build(points, **options)
