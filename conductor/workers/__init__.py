"""Starts, watches, adopts and ends process trees. Knows nothing of the graph."""
