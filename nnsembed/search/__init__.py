"""Top-k search: compact codes, the graph, the exact scan, and the calibration that picks a way."""
