"""Submodules in a worktree."""

from pathlib import Path

from conductor.workspace.git import Git


def _modules(git: Git) -> dict[str, str]:
    """Each submodule's path by its name."""
    if not (git.folder / ".gitmodules").is_file():
        return {}
    listing = (
        git.ask("config", "-z", "-f", ".gitmodules", "--get-regexp", r"^submodule\..*\.path$") or ""
    )
    pairs = (entry.partition("\n") for entry in listing.split("\0") if entry)
    return {key.removeprefix("submodule.").removesuffix(".path"): path for key, _, path in pairs}


def update(git: Git, checkout: Path, only: list[str] | None = None) -> None:
    """Checks each one out, from the user's own copy where there is one: it may hold unpushed
    commits.
    """
    for name, path in _modules(git).items():
        commit = git.blob(":0", path) if only is None or path in only else None
        if not commit:
            continue
        source, inner = checkout / path, git.at(git.folder / path)
        settings = ["-c", f"submodule.{name}.active=true"]
        if has_copy := (source / ".git").exists():
            settings += ["-c", f"submodule.{name}.url={source}", "-c", "protocol.file.allow=always"]
        if has_copy and (inner.folder / ".git").exists() and not inner.commit_of(commit):
            inner.attempt("fetch", "-q", str(source), "+refs/*:refs/from-checkout/*")
        git.run(
            *settings,
            "submodule",
            "update",
            "-q",
            "--force",
            *([] if has_copy else ["--init"]),
            "--",
            path,
        )
        if (inner.folder / ".git").exists():
            inner.run("clean", "-ffdq")
            update(inner, source)


def secure(git: Git, checkout: Path) -> str | None:
    """Keeps a worker's commits and edits inside submodules in the user's copies.

    Says why edits cannot land.
    """
    refusals = []
    for path in _modules(git).values():
        inner, source = git.at(git.folder / path), checkout / path
        if not (inner.folder / ".git").exists():
            continue
        commit = inner.run("rev-parse", "HEAD")
        if is_dirty := bool(inner.run("status", "--porcelain")):
            inner.run("add", "-A")
            commit = inner.private_commit(inner.run("write-tree"), commit)
        ref, has_copy = f"refs/conductor/kept/{commit[:12]}", (source / ".git").exists()
        if has_copy and not git.at(source).commit_of(commit):
            inner.run("push", "-q", "--no-verify", str(source), f"{commit}:{ref}")
        if (
            not is_dirty
            and not has_copy
            and not inner.run("for-each-ref", "--contains", commit, "refs/remotes", "refs/tags")
        ):
            refusals.append(
                f"It made a commit in the submodule {path} that exists nowhere else. Push it first."
            )
        if is_dirty:
            kept = f" They are kept there as {ref}." if has_copy else ""
            refusals.append(
                f"It left uncommitted changes in the submodule {path}, and those cannot land.{kept}"
            )
    return " ".join(refusals) or None
