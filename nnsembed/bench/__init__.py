"""Recall, speed and cost, measured the same way for nnsembed and for its peers."""
