"""Lists whose members lie in many segments. A query is routed once, and scans them as one."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from nnsembed.arrays import scattered
from nnsembed.methods.ivf.lists import Lists
from nnsembed.methods.ivf.quantizer import MEMBERS_PER_ANCHOR, Quantizer
from nnsembed.methods.ivf.search import FEWEST_POINTS, IvfSearch, list_count
from nnsembed.model.router_training import Geometry
from nnsembed.parallel import blocks, for_each
from nnsembed.planning.job import Job
from nnsembed.planning.method import Builder, Method
from nnsembed.planning.shared import SharedModel
from nnsembed.recall.curves import Calibration
from nnsembed.spaces import Space
from nnsembed.spaces.collection import Collection
from nnsembed.storage.container import number_field

# Unless it is asked for, it needs so many points, queries, and numbers in a point.
_FEWEST_UNFORCED, _FEWEST_QUERIES, _NARROWEST = 1 << 15, 1000, 13
_MOST_POINTS = 1 << 28  # The joined lists of more would not fit the memory of a worker.
_LARGEST_SAMPLE, _ANY_SAMPLE = 1 / 8, 1 << 15  # It takes at most this share, or else so many.
_VALUES_PER_BLOCK = 1 << 21
# Later points are unlike the sample if this share lies beyond all but 5% of the sample's residuals,
# or if they put so many times the usual members into one list.
_MEASURED, _MOST_OUTLIERS, _MOST_CROWDING = 1024, 0.15, 8


@dataclass(frozen=True, eq=False)
class SharedLists(SharedModel):
    name: ClassVar[str] = IvfSearch.name

    quantizer: Quantizer
    calibration: Calibration
    list_size: float  # A list had so many members on average.
    far_residual: float

    @classmethod
    def sample_size(cls, space: Space, count: int, job: Job) -> int:
        width = int(np.prod(space.shape))
        pays = count >= _FEWEST_UNFORCED and job.queries >= _FEWEST_QUERIES and width >= _NARROWEST
        is_wanted = (pays or job.method == cls.name) and FEWEST_POINTS <= count <= _MOST_POINTS
        if not is_wanted or space.is_sparse or IvfSearch.refusal(space):
            return 0
        affordable = min(count, max(_ANY_SAMPLE, int(_LARGEST_SAMPLE * count)))
        return min(affordable, max(FEWEST_POINTS, MEMBERS_PER_ANCHOR * list_count(count, job)))

    @classmethod
    def fit(cls, sample: Builder, count: int) -> Self:
        collection, rng, threads = sample.collection, sample.rng, sample.threads
        geometry = Geometry.fit(collection, rng, threads)
        lists = min(list_count(count, sample.job), collection.vertices)
        router, coordinates = geometry.router(collection, lists, rng, threads), geometry.coordinates
        assignments = router.assign_points(coordinates, collection, threads)[:, 0]
        quantizer = Quantizer.fit(coordinates, router, collection, assignments, threads)
        some = scattered(collection.vertices, _MEASURED)
        sizes = quantizer.residual_sizes(collection, collection.rows[some], assignments[some])
        far = max(1.0, float(np.quantile(sizes, 0.95)))
        return cls(quantizer, Calibration(0.0, []), count / router.lists, far)

    def encode(self, collection: Collection, threads: int) -> np.ndarray:
        points = collection.points
        codes = np.empty((len(points), self.quantizer.words), np.uint32)

        def encode(part: slice) -> None:
            rows = np.arange(part.start, part.stop, dtype=np.int32)
            codes[part] = self.quantizer.encode(points, rows)

        for_each(encode, blocks(len(points), 1 + _VALUES_PER_BLOCK // points[0].size), threads)
        return codes

    def suits(self, collection: Collection, codes: np.ndarray) -> bool:
        rows = scattered(len(codes), _MEASURED).astype(np.int32)
        with np.errstate(all="ignore"):
            sizes = self.quantizer.residual_sizes(collection, rows, codes[rows, 0])
        is_crowded = np.bincount(codes[:, 0]).max() > _MOST_CROWDING * self.list_size
        return not is_crowded and bool(np.mean(sizes > self.far_residual) <= _MOST_OUTLIERS)

    def method(self, whole: Collection, parts: list[tuple[np.ndarray, np.ndarray]]) -> Method:
        sizes = np.zeros(self.quantizer.router.lists, np.int64)
        for codes, rows in parts:
            sizes += np.bincount(codes[:, 0].take(rows).clip(max=len(sizes) - 1), None, len(sizes))
        return IvfSearch(whole, self.calibration, Lists.filled(self.quantizer, sizes, parts, 1))

    def calibrated(self, method: Method, builder: Builder) -> tuple[Self, Method]:
        assert isinstance(method, IvfSearch)
        method = method.calibrated(builder)
        return replace(self, calibration=method.calibration), method

    def to_document(self) -> dict[str, Any]:
        return self.quantizer.to_document() | {
            "calibration": self.calibration.to_document(),
            "list_size": self.list_size,
            "far_residual": self.far_residual,
        }

    @classmethod
    def from_document(cls, document: dict[str, Any], space: Space) -> Self:
        return cls(
            Quantizer.from_document(document, space),
            Calibration.from_document(document["calibration"]),
            *(number_field(document, key) for key in ("list_size", "far_residual")),
        )
