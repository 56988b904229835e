"""Where the records are in one JSON document: an array, a reply, or a table of pandas."""

from typing import Any

from nnsembed.formats.source import Source
from nnsembed.formats.table import ReadOptions
from nnsembed.formats.text.json.fields import is_items, list_size
from nnsembed.formats.text.json.tables import (
    Items,
    check_lengths,
    described_table,
    is_keyed,
    keyed,
    split_table,
    zipped,
)
from nnsembed.limits import MAX_NESTING


def size_as_one_point(value: Any) -> int | None:
    """The size of the largest list of numbers in a value, or None if it is a list of objects."""
    if isinstance(value, list):
        return list_size(value) or None
    if not isinstance(value, dict):
        return 1
    lists = [owner[key] for owner, key in _lists(value).values()]
    size = max(map(list_size, lists), default=0)
    if is_keyed(value) or (not size and any(map(is_items, lists))):
        return None
    return size or len(value)


def is_empty(value: Any) -> bool:
    """Whether this is a table with no rows, in any of the forms that pandas gives one."""
    if not isinstance(value, dict):
        return value == []
    headings = ("columns", "schema") if "data" in value else ()
    return all(inner in ([], {}) for key, inner in value.items() if key not in headings)


def document_records(source: Source, value: Any, options: ReadOptions) -> Items:
    """The lists or objects that are one point each."""
    if is_empty(value):
        return []
    items = _items(source, value, options) if isinstance(value, dict) else None
    if items is None:
        source.refuse_member()
        items = value if is_items(value) else [value]
    if options.stack_axis == "last" and items and isinstance(items[0], list):
        check_lengths(source, {f"item {at}": row for at, row in enumerate(items)})
        items = list(map(list, zip(*items, strict=True)))
    return items


def _items(source: Source, document: dict[str, Any], options: ReadOptions) -> Items | None:
    if source.member is None and {"columns", "data"} <= document.keys() <= {
        "columns",
        "data",
        "index",
    }:
        return split_table(source, document)
    if source.member is None and (described := described_table(source, document)) is not None:
        return described
    lists = _lists(document)
    found = {path: (owner, key) for path, (owner, key) in lists.items() if is_items(owner[key])}
    if source.member is not None:
        if source.member not in found:
            raise source.error(f"it has no list of points named {source.member!r}")
        found = {source.member: found[source.member]}
    elif is_keyed(document):
        return keyed(source, document, options)
    if not found:
        return None
    path, (owner, key) = next(iter(found.items()))
    if len(found) > 1:
        listed = ", ".join(map(repr, list(found)[:6]))
        raise source.error(
            f"it holds several lists, {listed}: pick one, as in {source.name}:{path}"
        )
    items = owner[key]
    if source.member is None and len(owner) + len(document) > 2:
        source.choice = f"the list {path!r}"
    if isinstance(items[0], dict) or options.stack_axis == "last":
        largest = max(list_size(outer[name]) for outer, name in lists.values())
        if source.member is None and isinstance(items[0], dict) and largest > len(items):
            return None  # one record, with a vector of its own
        return items
    beside = {name: inner for name, inner in owner.items() if _is_column(inner, len(items))}
    return zipped(beside | {key: items}) if beside else items


def _lists(owner: dict[str, Any], depth: int = 0) -> dict[str, tuple[dict[str, Any], str]]:
    """The path of every list that is not inside another, with its object and its key there."""
    found = {}
    for key, value in owner.items():
        if isinstance(value, list):
            found[key] = owner, key
        elif isinstance(value, dict) and depth < MAX_NESTING:
            found |= {f"{key}.{path}": place for path, place in _lists(value, depth + 1).items()}
    return found


def _is_column(value: Any, length: int) -> bool:
    return (
        isinstance(value, list) and len(value) == length and not isinstance(value[0], list | dict)
    )
