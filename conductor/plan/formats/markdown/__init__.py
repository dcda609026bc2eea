"""Checklists in markdown, as Conductor, Spec Kit, Superpowers and OpenSpec write them."""
