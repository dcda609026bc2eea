"""The folder through which a run and its workers talk. Knows nothing of plans or git."""
