"""How workers are kept apart: in worktrees of their own, or only by locks in a shared folder."""
