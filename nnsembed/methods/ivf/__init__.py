"""An inverted file on the paper's embedding, which builds in seconds and needs no graph."""
