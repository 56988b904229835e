"""The neighbour graph of a one-step job, found with no search index."""
