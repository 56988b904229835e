"""Files that nnsembed writes: replaced atomically, checksummed, and mapped when read."""
