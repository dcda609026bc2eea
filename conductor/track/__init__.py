"""A track on disk: its store, its plan matched with it, and the files that mirror it."""
