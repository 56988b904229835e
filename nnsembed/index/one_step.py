"""A whole job in one step, with no index to keep."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from nnsembed.errors import UsageError
from nnsembed.index.names import Names
from nnsembed.index.options import (
    DEFAULT_K,
    Selection,
    make_request,
    whole_number,
)
from nnsembed.index.searchable import Searchable
from nnsembed.index.searcher import Searcher
from nnsembed.index.sparse import SparseContents
from nnsembed.methods.scan.search import Scan
from nnsembed.neighbours import Neighbours
from nnsembed.parallel import thread_count
from nnsembed.planning.choice import Job, Planner
from nnsembed.planning.methods import Methods
from nnsembed.planning.probes import MOST_PROBES
from nnsembed.progress import Progress
from nnsembed.spaces import as_points, doubt_stack_axis, space_for
from nnsembed.spaces.collection import Collection
from nnsembed.spaces.sparse_rows import SparseRows
from nnsembed.spaces.tables import column_names_of, matched


def nearest(
    data: ArrayLike,
    queries: ArrayLike | None = None,
    k: int | None = None,
    *,
    norm: str = "lp",
    p: float | str = 2,
    shape: tuple[int, int] | str | None = None,
    weights: ArrayLike | None = None,
    transform: str | None = None,
    labels: Iterable[object] | None = None,
    recall: float | None = None,
    effort: int | None = None,
    exact: bool = False,
    c: float | None = None,
    within: float | None = None,
    allow: Selection | None = None,
    by: str | None = None,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
) -> Neighbours:
    """Find each query's nearest points in `data`, building only what these queries repay.

    The keywords are those of `build` and `Index.query`. Without `queries`, it finds the nearest
    other points of each point, as `Index.neighbour_graph` does.
    """
    given = as_points(data, norm)
    columns = column_names_of(data, given)
    job = OneStep.of(
        given,
        labels,
        columns,
        norm=norm,
        p=p,
        shape=shape,
        weights=matched(weights, columns),
        transform=transform,
    )
    doubt_stack_axis(given.shape, norm)
    search: dict[str, Any] = {
        "recall": recall,
        "effort": effort,
        "exact": exact,
        "c": c,
        "threads": threads,
    }
    if queries is None:
        if within is not None or allow is not None:
            raise UsageError("within and allow need queries")
        job = job.planned(None, k=k, seed=seed, progress=progress, **search)
        return job.neighbour_graph(DEFAULT_K if k is None else k, **search)
    checked = job._check(queries)
    search |= {"k": k, "within": within}
    return (
        job.among(allow, by)
        .planned(checked, seed=seed, progress=progress, **search)
        .query(checked, **search)
    )


class OneStep(Searcher):
    """It reads the caller's points in place, so it must not outlive the job."""

    @classmethod
    def of(
        cls,
        data: ArrayLike,
        labels: Iterable[object] | None,
        column_names: Sequence[str] | None = None,
        **norm: Any,
    ) -> Self:
        """With nothing built yet."""
        space, points = space_for(as_points(data, norm.get("norm", "lp")), **norm)
        names = Names.of(len(points), math.prod(space.shape), labels, column_names)
        if isinstance(points, SparseRows):
            return cls(SparseContents(names, space, points))
        space = space.centred_on(points)
        return cls(
            Searchable(names, points, Methods(Scan(Collection.of(space, space.prepare(points)))))
        )

    def among(self, allow: Selection | None, by: str | None) -> Self:
        """With the allowed points alone, so that nothing is built for the others."""
        if (chosen := self._allowed(allow, by)) is None:
            return self
        contents = self._contents
        return type(self)(contents.only(contents.names.rows_among(chosen, must_exist=False)))

    def planned(
        self,
        queries: np.ndarray | None,
        *,
        k: int | None,
        recall: float | None,
        effort: int | None,
        exact: bool,
        c: float | None,
        within: float | None = None,
        seed: int,
        threads: int | None,
        progress: bool,
    ) -> Self:
        """With the methods that suit checked `queries`, or else the points themselves."""
        request, seed = (
            make_request(k, recall, effort, exact, within, c),
            whole_number("seed", seed, least=0),
        )
        contents, count = self._contents, len(self if queries is None else queries)
        if isinstance(contents, SparseContents) or not (count and len(self)):
            return self
        sample = None
        if queries is not None:
            sample = self._space.prepare(queries[:: count // MOST_PROBES + 1])
        job = Job(count, request, sample, is_kept=False).under(self._space)
        rng = np.random.default_rng([seed, 0])
        planner = Planner(job, rng, thread_count(threads), Progress(progress))
        methods = planner.choose(contents.methods.collection).methods
        return type(self)(Searchable(contents.names, contents.points, methods))
