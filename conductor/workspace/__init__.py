"""git, the worktree pool and the landing queue; or the shared folder. Knows nothing of agents."""
