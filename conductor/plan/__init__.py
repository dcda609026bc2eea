"""Markdown to typed tasks and a graph, and marks written back. Knows nothing of runs."""
