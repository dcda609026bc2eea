"""Words the `git diff` that shows what some commits did, and nothing that others did."""

import re
import shlex

from conductor.workspace.git import Git

_MOST_PATHS = 12


def diff_command(git: Git, commits: list[str]) -> str | None:
    """`commits` are oldest first. None if git no longer has them."""
    present = git.sizes(commits)
    if not (commits := [commit for commit in commits if commit in present]):
        return None
    parents = dict(
        zip(commits, git.run("rev-parse", *(f"{c}^" for c in commits)).split(), strict=True)
    )
    first, last = parents[commits[0]], commits[-1]
    stretches = _stretches(parents)
    if len(stretches) > 1 and git.is_ancestor(first, last):
        paths = sorted({path for start, end in stretches for path in git.changed(start, end)})
        if len(paths) <= _MOST_PATHS and _touching(git, first, last, paths) == set(commits):
            return f"git diff {first[:9]} {last[:9]} -- {shlex.join(map(_from_top, paths))}"
    # Not `&&`: git fails when its reader leaves the pager early.
    return "; ".join(f"git diff {start[:9]} {end[:9]}" for start, end in stretches)


def _stretches(parents: dict[str, str]) -> list[tuple[str, str]]:
    """Each unbroken chain, by the commit before it and its last."""
    stretches: list[tuple[str, str]] = []
    for commit, parent in parents.items():
        is_joined = stretches and stretches[-1][1] == parent
        stretches.append((stretches.pop()[0] if is_joined else parent, commit))
    return stretches


def _touching(git: Git, first: str, last: str, paths: list[str]) -> set[str]:
    listing = ("rev-list", "--full-history", "--no-merges", f"{first}..{last}")
    return set(git.run("--literal-pathspecs", *listing, "--", *paths).split())


def _from_top(path: str) -> str:
    """A pathspec that means this one file, from any folder."""
    return f":(top,literal){path}" if re.search(r"[*?\[\\]|^[:!^/]", path) else f":/{path}"
