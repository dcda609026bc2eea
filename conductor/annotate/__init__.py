"""Has an agent propose dependencies and files, checks the proposal, and words it as comments."""
