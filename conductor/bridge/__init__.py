"""A program that runs one prompt on an ACP agent, and prints what happens as events."""
