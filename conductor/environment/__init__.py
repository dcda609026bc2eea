"""What a job inherits, turned so that it leads to its worktree and not to the checkout."""
