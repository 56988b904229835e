"""Adding and removing points. Each update makes a new snapshot, which shares what it can."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nnsembed.errors import DataError, UsageError, option, warn_caller, worded
from nnsembed.index import merge_policy
from nnsembed.index.building import Keep, build_snapshot, cut_for, in_memory, may_share
from nnsembed.index.document import spilled
from nnsembed.index.rows import Rows, Tags, unknown_id
from nnsembed.index.segment import Segment
from nnsembed.index.snapshot import Snapshot
from nnsembed.index.source import Source, is_large
from nnsembed.planning.plans import Chosen
from nnsembed.progress import Progress
from nnsembed.spaces.values import stored_like


@dataclass(frozen=True)
class Update:
    old: Snapshot
    threads: int
    folder: Path | None = None  # The rebuilt segments of large data wait there, not in memory.

    def adding(self, points: Any, tags: Tags, replaces: bool) -> Snapshot:
        old, segments, labels = self.old, list(self.old.segments), tags.labels
        _check_tags(tags, old, replaces)
        if not old.recipe.space.is_sparse:
            points = stored_like(old.dtype, points)
        if labels:
            wanted = set(labels)
            masks = [segment.among(wanted) for segment in segments]
            if replaces:
                segments = list(map(Segment.without, segments, masks))
            elif known := _labels_at(segments, masks):
                warn_caller(
                    f"some labels were there already ({len(known):,} in all, such as "
                    f"{min(known)!r:.80}), and now name several points: "
                    f"{worded('--replace', 'replace=True')} replaces those"
                )
        new = Rows.numbered(points, tags, old.next_id)
        return self._settled([*segments, new], old.next_id + len(new))

    def removing(self, chosen: Chosen, ignores_missing: bool) -> Snapshot:
        segments = list(self.old.segments)
        masks = [segment.among(chosen) for segment in segments]
        if not ignores_missing:
            _refuse_unknown(chosen, segments, masks)
        rest = list(map(Segment.without, segments, masks))
        if not any(map(len, rest)):
            raise DataError("that would remove every point: delete the index instead")
        return self.old if rest == segments else self._settled([*rest], self.old.next_id)

    def compacting(self) -> Snapshot:
        """Build all anew from the live points, in shards of about their present size."""
        old = self.old
        source = Source.live_in(old.recipe.space, old.segments)
        parts = cut_for(old.recipe, source)
        if old.is_sharded:
            parts = source.cut(max(1, round(source.count / self._largest)))
        new = build_snapshot(
            old.recipe, source, parts, self.threads, Progress(), self._keep, old.next_id
        )
        return replace(new, is_sharded=old.is_sharded)

    @property
    def is_large(self) -> bool:
        return is_large(self.old.recipe.space, len(self.old), self.old.dtype)

    def _keep(self, segment: Segment) -> Segment:
        if self.folder and self.is_large and len(segment) >= merge_policy.SMALLEST:
            return spilled(self.old.recipe, self.folder, segment)
        return segment

    @property
    def _largest(self) -> int:
        return max(len(segment.rows) + segment.changes for segment in self.old.segments)

    def _settled(self, parts: list[Any], next_id: int) -> Snapshot:
        """Apply the merge policy to segments, of which the last may still be bare `Rows`."""
        old, parts = self.old, list(filter(len, parts))
        sizes, segments = list(map(len, parts)), list[Segment]()
        is_cut = old.is_sharded or old.union or (self.is_large and may_share(old.recipe.job))
        are_encoded = [isinstance(part, Segment) and part.is_encoded for part in parts]
        runs = merge_policy.runs_to_merge(sizes, are_encoded, self._largest if is_cut else math.inf)
        for run in runs:
            first, *others = parts[run]
            # The first segment holds the file's model, and any forced method.
            may_stay = isinstance(first, Segment) and (segments or first.job.is_first or is_cut)
            if others or not may_stay or _is_stale(first):
                first = self._keep(self._merged(parts[run], not segments, sum(sizes)))
            segments.append(first)
        new = replace(old.with_segments(segments), next_id=next_id)
        if _has_drifted(new):
            return replace(self, old=new).compacting()
        # The guaranteed forest cannot serve under a mask.
        return purged(new, self.threads) if old.recipe.guarantee else new

    def _merged(self, parts: list[Any], is_first: bool, total: int) -> Segment:
        old, job = self.old, self.old.recipe.job
        rows = Rows.joined(
            [part.live_rows() if isinstance(part, Segment) else part for part in parts]
        )
        if not is_first and 2 * len(rows) < self._largest:
            # It is soon merged again, so it plans for its share of the queries.
            job = job._replace(queries=job.queries * len(rows) / total, is_first=False)
        model = None
        if old.union and len(rows) >= merge_policy.SMALLEST:
            is_alike = all(
                each.rows.points.dtype == rows.points.dtype for each in old.union.members
            )
            model = old.union.shared.model if is_alike else None
        space = old.union.members[0].space if old.union and old.union.members else old.recipe.space
        return Segment.build(rows, space, job, self.threads, Progress(), model, if_suited=True)


def purged(snapshot: Snapshot, threads: int, keep: Keep = in_memory) -> Snapshot:
    """Drop the removed rows from every segment."""
    segments = tuple(keep(segment.purged(threads)) for segment in snapshot.segments)
    return snapshot if segments == snapshot.segments else snapshot.with_segments(segments)


def _is_stale(segment: Segment) -> bool:
    built_for = len(segment.rows) + segment.changes
    return merge_policy.is_stale(built_for, built_for - len(segment))


def _has_drifted(snapshot: Snapshot) -> bool:
    if not snapshot.union:
        return False
    shared, remaining = snapshot.union.shared, 0
    for segment in snapshot.segments:
        earlier, live = int(np.searchsorted(segment.rows.ids, shared.next_id)), segment.live
        remaining += earlier if live is None else int(np.count_nonzero(live[:earlier]))
    unsuited = [len(segment) for segment in snapshot.segments if not segment.is_encoded]
    return merge_policy.has_drifted(shared.points, remaining, len(snapshot) - remaining, unsuited)


def _check_tags(tags: Tags, old: Snapshot, replaces: bool) -> None:
    if replaces and not old.has_labels():
        raise UsageError(f"{option('replace')} goes by labels, and the index has none")
    for name, given, is_due in zip(
        Tags._fields, tags, (old.has_labels(), old.has_groups()), strict=True
    ):
        if is_due and given is None:
            raise DataError(
                f"the index has {name}, so new points need them too: pass {option(name)}"
            )
        if given is not None and not is_due:
            raise DataError(f"the index has no {name}, so new points cannot have any")


def _labels_at(segments: list[Segment], masks: list[np.ndarray]) -> set[str]:
    parts = zip((segment.rows.labels for segment in segments), masks, strict=True)
    return set[str]().union(*(labels.at(np.flatnonzero(mask)) for labels, mask in parts if labels))


def _refuse_unknown(chosen: Chosen, segments: list[Segment], masks: list[np.ndarray]) -> None:
    if isinstance(chosen, set):
        if unknown := chosen - _labels_at(segments, masks):
            raise DataError(f"no point has the label {min(unknown)!r}")
        return
    known = [segment.rows.ids[mask] for segment, mask in zip(segments, masks, strict=True)]
    if not (is_known := np.isin(chosen, np.concatenate(known))).all():
        raise unknown_id(chosen[~is_known][0])
