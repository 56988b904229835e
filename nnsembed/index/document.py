"""A snapshot as the document of its file. See docs/file-format.md."""

import os
from pathlib import Path
from typing import Any, BinaryIO

from nnsembed.index.migration import migrated
from nnsembed.index.recipe import Recipe
from nnsembed.index.rows import Rows
from nnsembed.index.segment import Segment
from nnsembed.index.snapshot import Snapshot
from nnsembed.index.union import Shared, Union
from nnsembed.methods import REGISTRY
from nnsembed.model.model import MODEL_KEYS, Model
from nnsembed.planning.choice import refusal
from nnsembed.planning.job import Job
from nnsembed.planning.method import Methods, Site, TypicalDistance
from nnsembed.spaces import Space
from nnsembed.spaces.collection import Collection
from nnsembed.storage.container import check_features
from nnsembed.storage.streaming import DocumentWriter

FORMAT = "nnsembed-index"
VERSION = 3
FEATURES = frozenset({"metric"})  # These are the later additions to this version that can be read.
_TAIL_KEYS = "next_id", *MODEL_KEYS, "shared"
_AT_THE_TOP = "index"  # A segment with this `model` uses the one at the top of the file.


def to_document(snapshot: Snapshot) -> dict[str, Any]:
    """The snapshot must have been purged, since a file holds no removed point."""
    model = snapshot.segments[0].model
    segments = [_segment_document(segment, model) for segment in snapshot.segments]
    return _head(snapshot.recipe) | {"segments": segments} | _tail(snapshot)


class SegmentWriter:
    """Writes the same document segment by segment, so that only one need be in memory."""

    def __init__(self, file: BinaryIO, recipe: Recipe, count: int) -> None:
        head, self._space, self._models = _head(recipe), recipe.space, list[Model | None]()
        self._writer = DocumentWriter(file, FORMAT, VERSION, len(head) + 1 + len(_TAIL_KEYS))
        self._writer.begin(head, "segments", count)

    def keep(self, segment: Segment) -> Segment:
        """Write a segment, and return it as it is mapped from the file."""
        self._models = self._models or [segment.model]
        fields = self._writer.append(_segment_document(segment, self._models[0]))
        model = segment.model.to_document() if segment.model else None
        return _segment(fields, model, self._space, segment.job)

    def finish(self, snapshot: Snapshot) -> None:
        self._writer.finish(_tail(snapshot))


def spilled(recipe: Recipe, folder: Path, segment: Segment) -> Segment:
    """Move a segment into a nameless file, which lasts as long as the segment does."""
    import tempfile

    if not os.access(folder, os.W_OK):
        return segment
    with tempfile.TemporaryFile(dir=folder) as file:
        return SegmentWriter(file, recipe, 1).keep(segment)


def features_of(space: Space) -> list[str]:
    return ["metric"] if space.metric else []


def _head(recipe: Recipe) -> dict[str, Any]:
    return {"features": features_of(recipe.space), **recipe.to_document()}


def _tail(snapshot: Snapshot) -> dict[str, Any]:
    model, union = snapshot.segments[0].model, snapshot.union
    return dict.fromkeys(_TAIL_KEYS) | {
        "next_id": snapshot.next_id,
        **(model.to_document() if model else {}),
        "shared": union and union.shared.to_document(),
    }


def from_document(document: dict[str, Any], shared: Shared | None = None) -> Snapshot:
    """Read a document of any version. The kernels check each id and offset as they meet it.

    Args:
        shared: the model of a shard's codes, which lies in its manifest. Without, they are ignored.
    """
    if document["version"] < VERSION:
        document = migrated(document)
    check_features(document["features"], FEATURES)
    recipe, segments = Recipe.from_document(document), list[Segment]()
    if document.get("shared"):
        shared = Shared.from_document(document["shared"], recipe.space.image_space)
    for fields in document["segments"]:
        fields = {key: value for key, value in fields.items() if shared or key != "shared_codes"}
        model = document if fields["model"] == _AT_THE_TOP else fields["model"]
        job = recipe.job._replace(is_first=not segments)
        segments.append(_segment(fields, model, recipe.space, job))
    if len({(each.rows.labels is None, each.rows.groups is None) for each in segments}) != 1:
        raise ValueError("it has no segments, or only some of them have labels or groups")
    union = shared and Union(recipe, shared).over(segments)
    return Snapshot(recipe, tuple(segments), int(document["next_id"]), union=union)


def _segment_document(segment: Segment, top: Model | None) -> dict[str, Any]:
    assert segment.live is None
    collection, model, space = segment.collection, segment.model, segment.space
    # The images of sparse rows take a moment to make again.
    stores_images = space.has_images and not space.is_sparse
    return {
        **segment.rows.to_document(),
        "transformed": collection.points if stores_images else None,
        **({"metric": space.metric.to_document()} if space.metric and space.is_similarity else {}),
        "vertices": collection.to_document(),
        "model": model and (_AT_THE_TOP if model is top else model.to_document()),
        "method": segment.method,
        "reason": segment.reason,
        "distances": [each._asdict() for each in segment.distances],
        "changes": segment.changes,
        "methods": {method.name: method.to_document() for method in segment.methods.built},
    }


def _segment(
    fields: dict[str, Any], model_fields: dict[str, Any] | None, space: Space, job: Job
) -> Segment:
    rows, stored = Rows.from_document(fields, space), fields["methods"]
    if space.metric and space.is_similarity:  # Each segment's images have their own scale.
        space = space.with_metric(space.metric.from_document(fields["metric"], space.shape[0]))
    collection = Collection.from_document(space, rows.points, fields)
    model = None if model_fields is None else Model.from_document(collection, model_fields)
    check_features(list(stored), frozenset(kind.name for kind in REGISTRY))
    kinds = [kind for kind in REGISTRY if not refusal(kind, space)]
    if missing := [
        kind.name for kind in kinds if kind.is_required(job) and kind.name not in stored
    ]:
        raise KeyError(missing[0])
    site = Site(collection, model, job)
    built = tuple(
        kind.from_document(stored[kind.name], site) for kind in kinds if kind.name in stored
    )
    return Segment(
        rows,
        Methods(collection, built, job.forced),
        job,
        model,
        method=str(fields["method"]),
        reason=str(fields["reason"]),
        distances=[_distance(**each) for each in fields["distances"]],
        changes=max(0, int(fields["changes"])),
    )


def _distance(k: int, queries: int, distance: float) -> TypicalDistance:
    return TypicalDistance(max(1, int(k)), int(queries), float(distance))
