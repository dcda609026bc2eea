"""Conductor, a build system for coding agents. The Python API is `conductor.durable`."""

__version__ = "0.1.0"
