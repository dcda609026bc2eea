"""Models' tool calls as each provider sends them, and results as each takes them back."""
