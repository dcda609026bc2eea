"""Text, JSON, graphs and HTML from the state. Knows nothing of how a run works."""
