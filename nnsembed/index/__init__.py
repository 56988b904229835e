"""The index: segments of points, the snapshots that hold them, and their file."""

from nnsembed.index.index import Index, _unpickle

__all__ = ["Index", "_unpickle"]  # Pickles of release 0.1 name `nnsembed.index._unpickle`.
