"""Makes the commits that go into the history as the user would: in their style, signed, hooked."""

import textwrap
from functools import cached_property

from conductor.config import Settings
from conductor.hosts.local import LocalHost
from conductor.landing.hooks import HookedCommit
from conductor.landing.subjects import Style, style_of, subjects
from conductor.plan.model import Task
from conductor.project import Track
from conductor.text import one_line, printable
from conductor.waiting import off_loop
from conductor.workspace.branch import Branch
from conductor.workspace.source import Source

_BODY_WIDTH = 72
_MARKS_TITLE = "Record the progress of"


class Committer:
    """Always works on this machine, where the hooks and the keys are."""

    def __init__(
        self, track: Track, settings: Settings, branch: Branch, source: Source, host: LocalHost
    ) -> None:
        self._track = track
        self._settings = settings
        self._branch = branch
        self._source = source
        self._host = host
        self._have_hooks_passed = False

    @cached_property
    def _style(self) -> Style:
        """Of the user's own commits: Conductor's would otherwise come to outvote them."""
        ours = ("--grep=^Conductor-Track:", f"--grep={_MARKS_TITLE}", "--regexp-ignore-case")
        options = ("-30", "--format=%s", "--no-show-signature", "--no-merges", "--invert-grep")
        history = self._branch.git.ask("log", *options, *ours, "HEAD", "--") or ""
        return style_of(history.splitlines())

    def _subjects(self, title: str, task_id: str, task_type: str) -> list[str]:
        values = {"track": self._track.name, "id": task_id, "type": task_type, "title": title}
        return subjects(self._settings.commit_subject, self._style, values)

    def messages_for_marks(self) -> list[str]:
        title = f"{_MARKS_TITLE} {self._track.name}"
        return [f"{subject}\n" for subject in self._subjects(title, "plan", "chore")]

    def messages_for(self, tasks: list[Task], summary: str) -> list[str]:
        """The best first. The last ones leave out the summary, which a hook may dislike."""
        # Indented, so that nothing an agent wrote can pass for a trailer.
        body = "\n".join(
            textwrap.fill(line, _BODY_WIDTH, initial_indent="  ", subsequent_indent="  ")
            for line in printable(summary)[:2000].strip().splitlines()
        )
        trailers = [f"Conductor-Track: {one_line(self._track.name)}"]
        trailers += [f"Conductor-Task: {one_line(task.id)}" for task in tasks]
        return [
            "\n\n".join(filter(None, [subject, text, "\n".join(trailers)])) + "\n"
            for text in dict.fromkeys([body, ""])
            for subject in self._subjects(tasks[-1].title, tasks[-1].id, tasks[-1].type)
        ]

    async def commit(self, tree: str, messages: list[str], parent: str, log_name: str) -> str:
        """Raises CheckFailed if a hook refuses the change, or else HooksRefuseAll."""
        hooks = await off_loop(self._source.commit_hooks)
        if not hooks:
            return await off_loop(self._branch.commit, tree, messages[0], parent)
        folder = await self._host.lease("check")
        try:
            attempt = HookedCommit(self._track, self._settings, folder, hooks, parent, log_name)
            commit = await attempt.make(tree, messages, self._have_hooks_passed)
        finally:
            await folder.release()
        self._have_hooks_passed = True
        return commit
