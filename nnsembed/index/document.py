"""A snapshot as the document of its file. See docs/file-format.md."""

from typing import Any

from nnsembed.index.migration import migrated
from nnsembed.index.recipe import Recipe
from nnsembed.index.rows import Rows
from nnsembed.index.segment import Segment
from nnsembed.index.snapshot import Snapshot
from nnsembed.methods import REGISTRY
from nnsembed.model.model import MODEL_KEYS, Model
from nnsembed.planning.choice import refusal
from nnsembed.planning.job import Job
from nnsembed.planning.method import Methods, Site, TypicalDistance
from nnsembed.spaces import Space
from nnsembed.spaces.collection import Collection
from nnsembed.storage.container import check_features

FORMAT = "nnsembed-index"
VERSION = 3
_FEATURES = frozenset[str]()  # These are the later additions to this version that can be read.
_SHARED = "index"  # A segment with this `model` uses the one at the top of the file.


def to_document(snapshot: Snapshot) -> dict[str, Any]:
    """The snapshot must have been purged, since a file holds no removed point."""
    model = snapshot.segments[0].model
    return {
        "features": [],
        **snapshot.recipe.to_document(),
        "next_id": snapshot.next_id,
        **(model.to_document() if model else dict.fromkeys(MODEL_KEYS)),
        "segments": [_segment_document(segment, model) for segment in snapshot.segments],
    }


def from_document(document: dict[str, Any]) -> Snapshot:
    """Read a document of any version. The kernels check each id and offset as they meet it."""
    if document["version"] < VERSION:
        document = migrated(document)
    check_features(document["features"], _FEATURES)
    recipe, segments = Recipe.from_document(document), list[Segment]()
    for fields in document["segments"]:
        model = document if fields["model"] == _SHARED else fields["model"]
        job = recipe.job._replace(is_first=not segments)
        segments.append(_segment(fields, model, recipe.space, job))
    if len({segment.rows.labels is None for segment in segments}) != 1:
        raise ValueError("it has no segments, or only some of them have labels")
    return Snapshot(recipe, tuple(segments), int(document["next_id"]))


def _segment_document(segment: Segment, shared: Model | None) -> dict[str, Any]:
    assert segment.live is None
    collection, model = segment.collection, segment.model
    # The images of sparse rows take a moment to make again.
    stores_images = collection.space.transform and not collection.space.is_sparse
    return {
        **segment.rows.to_document(),
        "transformed": collection.points if stores_images else None,
        "vertices": collection.to_document(),
        "model": model and (_SHARED if model is shared else model.to_document()),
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
