"""`conductor/<track>`, where work lands, and the refs that keep work which has not."""

from collections.abc import Iterable
from pathlib import Path

from conductor.errors import ConductorError
from conductor.text import safe_name
from conductor.workspace.git import Git


class Branch:
    """Only the run that holds the track changes it."""

    def __init__(self, git: Git, track: str) -> None:
        self.git = git
        self.name = f"conductor/{safe_name(track)}"
        self.ref = f"refs/heads/{self.name}"
        self._saved = f"refs/conductor/{safe_name(track)}"
        self.tip = ""  # what Conductor last made it; the ref is only believed at the start of a run

    def refuse_if_in_use(self, pool: Path) -> None:
        """A worker of an earlier release may have it checked out in `pool`, which does no harm."""
        if self.git.commit_of("refs/heads/conductor"):
            raise ConductorError(
                "A branch named 'conductor' keeps git from creating any named conductor/TRACK. "
                "Rename it: git branch -m conductor conductor-work"
            )
        for path, facts in self.git.worktrees().items():
            if f"branch {self.ref}" in facts and path.parent != pool:
                raise ConductorError(
                    f"{self.name} is checked out in {path}, and Conductor has to move it. "
                    "Switch branches there."
                )

    def clear_stale_locks(self) -> None:
        """Only for a caller that holds the track and has seen the last run's processes end."""
        folder = self.git.common_folder()
        for lock in [*folder.glob(f"{self.ref}.lock"), *folder.glob(f"{self._saved}/*.lock")]:
            lock.unlink(missing_ok=True)

    def read_tip(self) -> None:
        self.tip = self.git.commit_of(self.ref) or ""

    def move(self, commit: str) -> str | None:
        """If somebody else has committed on it, keeps their commit under a ref and returns that."""
        stray = None
        if self.git.attempt("update-ref", self.ref, commit, self.tip).code:
            if (found := self.git.commit_of(self.ref)) and found not in (self.tip, commit):
                stray = self.save("stray", found)
            self.git.run("update-ref", self.ref, commit)
        self.tip = commit
        return stray

    def has_copy(self) -> bool:
        """Does a branch of the user's hold all of it?"""
        if not self.tip:
            return False
        holders = self.git.run(
            "for-each-ref", "--format=%(refname)", "--contains", self.tip, "refs/heads"
        )
        return any(not ref.startswith("refs/heads/conductor/") for ref in holders.split())

    def holds(self, commit: str) -> bool:
        return self.git.is_ancestor(commit, self.ref)

    def save(self, name: str, commit: str) -> str:
        ref = f"{self._saved}/{name}-{commit[:7]}"
        self.git.run("update-ref", ref, commit)
        return ref

    def saved_refs(self) -> list[str]:
        return self.git.run("for-each-ref", "--format=%(refname)", self._saved).splitlines()

    def drop(self, refs: Iterable[str]) -> None:
        if commands := "".join(f"delete {ref}\n" for ref in set(refs)):
            self.git.run("update-ref", "--stdin", stdin=commands)

    def commit(self, tree: str, message: str, *parents: str) -> str:
        """A commit for the history, signed if the repository signs."""
        signing = (
            ["-S"] if self.git.ask("config", "--type=bool", "commit.gpgsign") == "true" else []
        )
        lineage = [word for parent in parents for word in ("-p", parent)]
        return self.git.run("commit-tree", *signing, *lineage, tree, stdin=message)
