"""Makes a commit through the repository's hooks, and works out whose fault a refusal is."""

from pathlib import Path
from typing import NamedTuple

from conductor.bus.directory import Bus
from conductor.config import Settings
from conductor.errors import ConductorError
from conductor.hosts.local import LocalFolder
from conductor.journal.values import Exit
from conductor.landing.checks import CheckFailed
from conductor.processes import token_under
from conductor.project import Track
from conductor.waiting import off_loop
from conductor.workers.job import Environment, Job, Step
from conductor.workspace.source import CommitHooks

_KEPT = "The work is kept and no retry is spent."
_FOR_A_BRANCH = (
    "If it asks for a certain branch, let it pass when CONDUCTOR_TRACK is set: Conductor commits "
    "with HEAD detached."
)


class HooksRefuseAll(ConductorError):
    """No task could mend this, so the run stops."""


class _Refusal(NamedTuple):
    exit: Exit
    is_of_message: bool  # else of the change, by `pre-commit`


class HookedCommit:
    """One commit, in a check's work folder. The hooks see only that folder's own repository."""

    def __init__(
        self,
        track: Track,
        settings: Settings,
        folder: LocalFolder,
        hooks: CommitHooks,
        parent: str,
        log_name: str,
    ) -> None:
        self._track = track
        self._settings = settings
        self._folder = folder
        self._repository = folder.worktree.repository
        self._hooks = hooks
        self._parent = parent
        self._log_name = log_name

    async def make(self, tree: str, messages: list[str], have_hooks_passed: bool) -> str:
        """With the first of the messages that the hooks take."""
        await self._stage(tree)
        refusals = []
        for message in messages:
            refusal = await self._commit_with_fixes(message)
            if not refusal:
                return await off_loop(self._hand_in, tree)
            if not refusal.is_of_message:
                if not have_hooks_passed:
                    await self._require_not_refusing_all(message)
                raise CheckFailed(
                    f"A commit hook refused the change: `git commit` {refusal.exit.describe()}"
                )
            refusals.append(refusal)
        subject = messages[0].partition("\n")[0]
        raise HooksRefuseAll(
            f"A commit hook refuses Conductor's message '{subject}'. {_KEPT} Give the form that "
            'it wants in conductor.toml, such as `commit_subject = "ABC-1 {title}"`, and run '
            f"again. {_FOR_A_BRANCH}\n{refusals[0].exit.output}"
        )

    async def _stage(self, tree: str) -> None:
        await self._folder.prepare_work(self._parent, None, self._log_name, self._settings.from_red)
        await off_loop(self._folder.worktree.stage, tree)
        self._repository.call_hooks(self._hooks.files)

    async def _commit_with_fixes(self, message: str) -> _Refusal | None:
        """As a person would after a hook that mends files and fails: add, and commit once more."""
        git = self._repository.git
        before = await off_loop(git.run, "write-tree")
        refusal = await self._commit(message)
        if refusal and not refusal.is_of_message and await off_loop(self._add_fixes) != before:
            return await self._commit(message)
        return refusal

    async def _commit(self, message: str) -> _Refusal | None:
        # git writes this once `pre-commit` has passed.
        draft = self._repository.path / "COMMIT_EDITMSG"
        draft.unlink(missing_ok=True)
        options = ["-q", "--allow-empty", "--cleanup=whitespace", "-m", message]
        # In English, since a failure to sign is told from a refusal by git's words.
        variables: Environment = {"CONDUCTOR_TRACK": self._track.name, "LANGUAGE": "en"}
        job = Job(
            token_under(self._track.owner),
            [Step(["git", "commit", *options], variables)],
            self._folder.address.folder,
            str(Bus(Path(self._folder.bus_path)).log(self._log_name, "check")),
            self._settings.time_for_checks,
        )
        exit = await self._folder.run(job)
        if exit.was_cut_off or (exit.code and "failed to write commit object" in exit.output):
            raise ConductorError(
                f"git could not make the commit. Mend that and run again.\n{exit.output}"
            )
        return _Refusal(exit, is_of_message=draft.exists()) if exit.code else None

    def _add_fixes(self) -> str:
        """Returns the staged tree, which also holds what a hook has added itself."""
        git = self._repository.git
        modified = git.entries("diff", "-z", "--name-only", "--no-renames")
        fixes = [path for path in modified if path not in self._track.own_files()]
        git.on_paths(fixes, "add", "-u")
        return git.run("write-tree")

    def _hand_in(self, tree: str) -> str:
        git = self._repository.git
        commit = git.run("rev-parse", "HEAD")
        self._repository.send(commit, self._parent)
        if git.changed(tree, commit):  # a filter such as LFS has to store what the hooks wrote
            self._folder.worktree.files.write_tree(commit, None)
        return commit

    async def _require_not_refusing_all(self, message: str) -> None:
        """Would the hooks have refused the commit without the change too?"""
        await self._stage(self._parent)
        refusal = await self._commit_with_fixes(message)
        if refusal and not refusal.is_of_message:
            raise HooksRefuseAll(
                f"A commit hook refuses even an empty commit of Conductor's. {_KEPT} "
                f"{_FOR_A_BRANCH} If it misses a tool, have `setup` install that: hooks run in a "
                f"work folder. Else mend what it names, and run again.\n{refusal.exit.output}"
            )
