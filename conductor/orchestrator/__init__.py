"""The one loop that joins plan, schedule, workers and workspace. Knows nothing of rendering."""
