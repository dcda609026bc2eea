"""Gets a project ready: starter files, skills, and a check of the set-up."""
