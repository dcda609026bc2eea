"""The append-only file that a track or a batch remembers by, and the entries that go into it."""
