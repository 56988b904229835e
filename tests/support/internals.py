"""Ways into an index, for the few tests that must see what it built."""

from nnsembed.index.document import FORMAT, VERSION
from nnsembed.storage.container import read_document


def first_segment(index):
    return index._snapshot.segments[0]


def built(index, name):
    """The first segment's method of this name, or None."""
    return next((each for each in first_segment(index).methods.built if each.name == name), None)


def document_of(path):
    return read_document(path, {FORMAT: VERSION})
