"""GSD's `PLAN.md`."""
