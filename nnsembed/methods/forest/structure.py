"""The whole (c, r) structure: splits by distance, which lead to regions with a forest each."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from nnsembed.arrays import NONE, Answers, Lists
from nnsembed.errors import warn_caller
from nnsembed.methods.forest.geometry import Embedding, Geometry, nearest_on_each
from nnsembed.methods.forest.guarantee import Shape
from nnsembed.methods.forest.near import NearForest, shape_for
from nnsembed.methods.forest.regions import Fit, Split, divide
from nnsembed.parallel import row_blocks
from nnsembed.planning.job import Guarantee
from nnsembed.progress import Progress
from nnsembed.storage.container import array_field

_ROUNDING = 1e-9  # a generous bound on a distance's relative error


class Region(NamedTuple):
    rows: np.ndarray  # int32
    embedding: Embedding
    forest: NearForest | None  # over places among the rows; None if they are all measured


class Cost(NamedTuple):
    """Estimates for a query that lies among the points, and finds none near."""

    distances: float
    hashes: float  # that it computes
    total: float  # with the descents, all counted in distances

    @classmethod
    def of(cls, regions: list[tuple[int, int, Shape | None]]) -> Self:
        """From each one's size, depth and shape."""
        costs = [
            np.add(
                (depth, 0, depth),
                (shape.candidates, shape.trees * shape.hashes, shape.cost)
                if shape
                else (size, 0, size),
            )
            for size, depth, shape in regions
        ]
        return cls(*np.average(costs, axis=0, weights=[size for size, _, _ in regions]).tolist())


@dataclass(frozen=True, eq=False)
class NearStructure:
    splits: list[Split]  # the root first; none if there is one region
    regions: list[Region]

    @classmethod
    def grow(
        cls,
        geometry: Geometry,
        fit: Fit | None,
        guarantee: Guarantee,
        pays: Callable[[Cost], bool],
        rng: "np.random.Generator",
        threads: int,
        progress: Progress,
    ) -> Self | None:
        """Return None if the bound cannot beat a scan."""
        with progress.stage("fitting the guarantee's embeddings"):
            splits, parts = divide(geometry, fit, guarantee, rng.spawn(1)[0], threads)
        shapes = [
            embedded and shape_for(node, guarantee, embedded, rng) for node, embedded, _ in parts
        ]
        pairs = list(zip(parts, shapes, strict=True))
        cost = Cost.of([(len(part.geometry.rows), part.depth, shape) for part, shape in pairs])
        if not (cost.total < len(geometry.rows) / 2 and pays(cost)):
            return None
        regions = []
        with progress.stage("growing the guaranteed forest", sum(s.trees for s in shapes if s)):
            for (node, embedded, _), shape in pairs:
                forest = None
                if embedded and shape:
                    forest = NearForest.grow(
                        node, guarantee, embedded, shape, rng, threads, progress
                    )
                regions.append(Region(node.rows, node.embedding, forest))
        return cls(splits, regions)

    @classmethod
    def undivided(cls, count: int, embedding: Embedding, forest: NearForest | None) -> Self:
        return cls([], [Region(np.arange(count, dtype=np.int32), embedding, forest)])

    def query(self, whole: Geometry, queries: np.ndarray, guarantee: Guarantee) -> Answers:
        """One point within c times the radius for each query, if one is found."""
        found, within = Answers.none(len(queries), 1), guarantee.c * guarantee.radius
        arrivals = {0 if self.splits else ~0: np.arange(len(queries))}
        for number, split in enumerate(self.splits):
            if len(some := arrivals.pop(number, np.empty(0, int))):
                centres = Lists.of_rows(np.full((len(some), 1), split.centre))
                radii = whole.distances(queries[some], centres, np.inf)
                found.evaluations[some] += 1
                reach = guarantee.radius + _ROUNDING * (guarantee.radius + split.outer_radius)
                arrivals[split.inside] = some[radii <= split.inner_radius + reach]
                arrivals[split.outside] = some[radii >= split.outer_radius - reach]
        for side, some in arrivals.items():
            if len(some := some[found.rows[some, 0] == NONE]):
                own = _search(self.regions[~side], whole, queries[some], within)
                found.rows[some], found.distances[some] = own.rows, own.distances
                found.evaluations[some] += own.evaluations
        return found

    @cached_property
    def cost(self) -> Cost:
        depths = {0 if self.splits else ~0: 0}
        for number, split in enumerate(self.splits):
            depths[split.inside] = depths[split.outside] = depths[number] + 1
        return Cost.of(
            [
                (len(rows), depths[~number], forest.shape if forest else None)
                for number, (rows, _, forest) in enumerate(self.regions)
            ]
        )

    def to_document(self, embedding_document: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
        def region_document(region: Region) -> dict[str, Any]:
            trees = region.forest.to_document() if region.forest else {"forest": None}
            return {"embedding": embedding_document(region.embedding), **trees}

        if not self.splits:
            return region_document(self.regions[0])
        return {
            "splits": [split._asdict() for split in self.splits],
            "regions": [{"rows": each.rows, **region_document(each)} for each in self.regions],
        }

    @classmethod
    def from_document(
        cls, document: dict[str, Any], count: int, embedding_from: Callable[[Any], Any]
    ) -> Self:
        def contents(fields: dict[str, Any], size: int) -> tuple[Embedding, NearForest | None]:
            embedding = embedding_from(fields["embedding"])
            if fields["forest"] is None:
                return embedding, None
            return embedding, NearForest.from_document(fields, size, embedding.dimension)

        if "splits" not in document:
            return cls.undivided(count, *contents(document, count))
        rows = [array_field(fields, "rows", np.int32, (None,)) for fields in document["regions"]]
        splits = [_split(**fields) for fields in document["splits"]]
        sides = [(side, number) for number, split in enumerate(splits) for side in split[3:]]
        is_tree = sorted(side for side, _ in sides) == [
            *range(-len(rows), 0),
            *range(1, len(splits)),
        ]
        is_tree = is_tree and all(not 0 <= side <= number for side, number in sides)
        if not (splits and is_tree and all(0 <= split.centre < count for split in splits)):
            raise ValueError("the splits do not form a tree")
        if not np.array_equal(np.sort(np.concatenate(rows)), np.arange(count)):
            raise ValueError("the regions do not share out the points")
        pairs = zip(rows, document["regions"], strict=True)
        return cls(splits, [Region(own, *contents(fields, len(own))) for own, fields in pairs])


def note_scan(guarantee: Guarantee, points: int) -> None:
    """Tell the user that no forest was grown."""
    warn_caller(
        f"at radius {guarantee.radius:g} the proved bound cannot beat a scan of these "
        f"{points} points, so near queries will scan, and never miss"
    )


def describe_guarantee(
    guarantee: Guarantee, near: NearStructure | None, points: int
) -> dict[str, Any]:
    """The promise and its price, for people to read. Of several forests, the deepest speaks."""
    promise = (
        f"if a point lies within {guarantee.radius:g} of a query, one within "
        f"{guarantee.c * guarantee.radius:g} is returned with probability at least "
        f"{guarantee.success if near else 1:g}"
    )
    summary = {"promise": promise, **asdict(guarantee)}
    if near is None:
        return summary | {"method": "scan", "expected_cost": points}
    summary |= {"method": "forest", "regions": len(near.regions)}
    if forests := [region.forest for region in near.regions if region.forest]:
        deepest = max(forests, key=lambda each: each.shape.hashes)
        counts = [each.forest.describe() for each in forests]
        summary |= deepest.forest.describe() | {
            **{
                key: sum(own[key] for own in counts)
                for key in ("hash_nodes", "ball_nodes", "leaves")
            },
            "hashes_per_tree": deepest.shape.hashes,
            "success_per_tree": deepest.shape.floor,
        }
    cost = near.cost
    return summary | {"expected_distance_evaluations": cost.distances, "expected_cost": cost.total}


def _search(region: Region, whole: Geometry, queries: np.ndarray, within: float) -> Answers:
    geometry = whole._replace(rows=region.rows, embedding=region.embedding)
    if region.forest:
        return region.forest.query(geometry, queries, within)
    parts, places = [], np.arange(len(region.rows))
    for block in row_blocks((len(queries), len(places))):
        everything = Lists.of_rows(np.tile(places, (block.stop - block.start, 1)))
        parts.append((block, nearest_on_each(geometry, queries[block], everything, within)))
    return Answers.gathered(len(queries), parts)


def _split(
    centre: int, inner_radius: float, outer_radius: float, inside: int, outside: int
) -> Split:
    return Split(int(centre), float(inner_radius), float(outer_radius), int(inside), int(outside))
