"""One index in many files, on this machine or on a Dask cluster. See docs/shards.md."""

MANIFEST_FORMAT = "nnsembed-manifest"
MANIFEST_VERSION = 2
