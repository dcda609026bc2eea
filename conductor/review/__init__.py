"""A second agent judges whether the work was done as asked."""
