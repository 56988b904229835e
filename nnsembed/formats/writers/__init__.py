"""Results and points out, block by block."""
