"""A reader and a mark writer for each format of plan."""
