"""One small adapter for each coding agent, and the prompts. Knows nothing of scheduling."""
