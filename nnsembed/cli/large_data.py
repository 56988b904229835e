"""DATA for `build` and `nearest`, which may be too large to hold."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

import numpy as np

from nnsembed import formats
from nnsembed.cli.inputs import keeps_sparse, read_data, tags_of
from nnsembed.formats import large
from nnsembed.formats.parts import Inputs
from nnsembed.index.rows import Tags
from nnsembed.index.source import LARGE_BYTES
from nnsembed.labels import Labels

# So many bytes of points are read into memory, before the rest is known to need a spool or a pass.
HELD_BYTES, _HELD_FOR_SHARDS = 560_000_000, 1 << 22
WHOLE_BYTES = 1_000_000_000  # Even compressed, files of this size seldom hold large data.


def read_large_data(
    data: Inputs,
    reading: formats.ReadOptions,
    settings: Mapping[str, Any],
    labels: str | None,
    groups: str | None,
    output: str,
    scratch_files: ExitStack,
) -> tuple[formats.Table, Tags]:
    """Read like `read_data`, but map what is large. Its tags come beside the table."""
    is_sharded, parts = settings.get("shards") is not None, list[Labels]()

    def read(data: Inputs, reading: formats.ReadOptions) -> formats.Table:
        if not is_sharded and large.stored_bytes(data) <= WHOLE_BYTES:
            return formats.read_points(data, reading)
        if table := large.mapped_in_place(data, reading):
            return table
        spool = large.spooled_points(
            data,
            reading,
            _HELD_FOR_SHARDS if is_sharded else HELD_BYTES,
            output,
            is_named=settings.get("scheduler") is not None,
            may_be_sparse=keeps_sparse(settings),
            take_labels=parts.append,
        )
        with ExitStack() as stack:
            table = stack.enter_context(spool)
            is_mapped = isinstance(table.values, np.memmap)
            if is_mapped and not is_sharded and table.values.nbytes <= LARGE_BYTES:
                return table._replace(values=np.array(table.values))
            scratch_files.enter_context(stack.pop_all())
            return table

    table = read_data(data, reading, settings, labels, read)
    tags = tags_of(table, data, groups, reading)
    if parts and tags.labels is None:
        tags = tags._replace(labels=Labels.joined(parts))
    return table._replace(labels=None), tags
