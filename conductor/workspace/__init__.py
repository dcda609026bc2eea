"""git: the user's checkout, the track's branch and the worktrees. Knows nothing of agents."""
