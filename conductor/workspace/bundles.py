"""Moves commits between two repositories that share no disk and no server."""

import os
import tempfile
from collections.abc import Iterable

from conductor.processes import new_token
from conductor.workspace.git import Git

_RECEIVED = "refs/received"
_REMEMBERED = 30


def make_bundle(git: Git, commit: str, other_has: Iterable[str]) -> bytes:
    """Everything that `commit` needs beyond what the other side has."""
    ref = f"refs/conductor-transfer/{new_token()}"  # a bundle can only hold what a ref names
    git.run("update-ref", ref, commit)
    try:
        revisions = "".join([f"{ref}\n", *(f"^{known}\n" for known in other_has)])
        result = git.attempt(
            "bundle", "create", "-q", "-", "--ignore-missing", "--stdin", stdin=revisions
        )
    finally:
        git.run("update-ref", "-d", ref)
    if result.code:
        raise git.error("bundle", result)
    return os.fsencode(result.output)


def unbundle(git: Git, bundle: bytes) -> None:
    with tempfile.NamedTemporaryFile(suffix=".bundle") as file:
        file.write(bundle)
        file.flush()
        git.run("bundle", "unbundle", file.name)


def has_whole(git: Git, commit: str) -> bool:
    return (
        git.ask("rev-list", "--quiet", "--objects", commit, "--not", f"--glob={_RECEIVED}/*")
        is not None
    )


def remember(git: Git, commit: str) -> None:
    """Notes a commit as one that later bundles can build on."""
    stale = "".join(
        f"delete {_RECEIVED}/{old}\n" for old in remembered(git)[_REMEMBERED:] if old != commit
    )
    git.run("update-ref", "--stdin", stdin=f"update {_RECEIVED}/{commit} {commit}\n{stale}")


def remembered(git: Git) -> list[str]:
    return git.run(
        "for-each-ref", "--sort=-committerdate", "--format=%(objectname)", _RECEIVED
    ).split()
