"""Runs a track: starts workers, sees each attempt to its end, and stops. Renders nothing."""
