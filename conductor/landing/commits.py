"""Makes the commits that go into the history as the user would: with their hooks and signing."""

import re

from conductor.config import Settings
from conductor.errors import ConductorError
from conductor.hosts.local import LocalHost
from conductor.landing.checks import CheckFailed
from conductor.plan.model import Task
from conductor.processes import token_under
from conductor.project import Track
from conductor.text import one_line, printable
from conductor.waiting import off_loop
from conductor.workers.job import Job, Step
from conductor.workspace.branch import Branch


class Committer:
    """Always works on this machine, where the hooks and the keys are."""

    def __init__(self, track: Track, settings: Settings, branch: Branch, host: LocalHost) -> None:
        self._track = track
        self._settings = settings
        self._branch = branch
        self._host = host

    def subject(self, title: str, task_id: str, task_type: str) -> str:
        values = {"track": self._track.name, "id": task_id, "type": task_type, "title": title}
        template = self._settings.commit_subject
        subject = re.sub(r"\{(track|id|type|title)\}", lambda key: values[key[1]], template)
        return one_line(subject, 100)

    def message(self, tasks: list[Task], summary: str) -> str:
        subject = self.subject(tasks[-1].title, tasks[-1].id, tasks[-1].type)
        # Indented, so that nothing an agent wrote can pass for a trailer.
        lines = printable(summary)[:2000].strip().splitlines()
        body = "\n".join(f"  {line}".rstrip() for line in lines)
        trailers = [f"Conductor-Track: {one_line(self._track.name)}"]
        trailers += [f"Conductor-Task: {one_line(task.id)}" for task in tasks]
        return "\n\n".join(filter(None, [subject, body, "\n".join(trailers)])) + "\n"

    async def commit(self, tree: str, message: str, parent: str, log_name: str) -> str:
        """Raises CheckFailed if a hook refuses. Only hooks need a work folder."""
        hooks = await off_loop(self._branch.commit_hooks)
        if not hooks:
            return await off_loop(self._branch.commit, tree, message, parent)
        folder = await self._host.lease(for_check=True)
        try:
            await folder.prepare(parent, None, log_name)
            await off_loop(folder.worktree.show, tree)
            settings = [f"core.hooksPath={hooks}", "gc.auto=0", "maintenance.auto=false"]
            git = ["git", *(word for setting in settings for word in ("-c", setting))]
            job = Job(
                token_under(self._track.owner),
                [Step([*git, "commit", "-q", "--cleanup=whitespace", "-m", message], {})],
                folder.address.folder,
                str(self._host.bus.log(log_name, "check")),
                self._settings.time_for_checks,
            )
            exit = await folder.run(job)
            if exit.was_cut_off or (exit.code and "failed to write commit object" in exit.output):
                raise ConductorError(
                    f"git could not make the commit. Mend that and run again.\n{exit.output}"
                )
            if exit.code:
                raise CheckFailed(
                    f"A commit hook refused the change: `git commit` {exit.describe()}"
                )
            return await off_loop(folder.worktree.git.run, "rev-parse", "HEAD")
        finally:
            await folder.release()
