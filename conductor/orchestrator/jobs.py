"""Turns the plan's tasks into what a supervisor runs, and what the landing checks."""

import json
from itertools import groupby
from pathlib import Path

from conductor.agents.choice import AgentChooser
from conductor.agents.stream import Launch
from conductor.bus.directory import Bus
from conductor.bus.mailbox import Caller, Mailbox
from conductor.config import Settings
from conductor.hosts.interface import WorkFolder, job_environment, project_folder
from conductor.journal.message import to_json
from conductor.landing.checks import check_commands
from conductor.landing.work import Work
from conductor.orchestrator.live_plan import LivePlan
from conductor.orchestrator.prompting import PromptWriter
from conductor.plan.model import Task
from conductor.processes import new_token
from conductor.schedule.decide import budget_left
from conductor.schedule.records import Attempt
from conductor.track.store import TrackStore
from conductor.workers.job import Job, Step


class Jobs:
    """Knows the plan's full text, of which the journal holds only a digest."""

    def __init__(
        self,
        store: TrackStore,
        live_plan: LivePlan,
        settings: Settings,
        chooser: AgentChooser,
        in_worktree: bool,
    ) -> None:
        self._store = store
        self._live_plan = live_plan
        self._settings = settings
        self._chooser = chooser
        self._in_worktree = in_worktree
        self._prompts = PromptWriter(store, settings, in_worktree)

    def _tasks_of(self, attempt: Attempt) -> list[Task]:
        return [self._live_plan.plan.tasks[record.id] for record in attempt.tasks]

    def for_worker(
        self, attempt: Attempt, folder: WorkFolder, offset: int, conflicts: list[str]
    ) -> Job:
        """`offset` is where the journal stood when the attempt's starting commit was chosen."""
        tasks, settings = self._tasks_of(attempt), self._settings
        path, is_remote = project_folder(self._store.track, folder), folder.address.host is not None
        bus = Bus(Path(folder.bus_path)) if is_remote else self._store.bus
        mailbox = bus.mailbox(attempt.worker_id).path
        caller = Caller(
            attempt.worker_id,
            attempt.lead.id,
            is_attempt=True,
            in_worktree=self._in_worktree,
            journal_offset=offset,
            folder=path,
            is_remote=is_remote,
        )
        files = {Mailbox.CALLER_FILE: json.dumps(to_json(caller))}
        steps = []
        # Neighbouring agent tasks of a unit go to one agent; each command is a step of its own.
        for _, members in groupby(tasks, key=lambda task: task.run and task.id):
            first, *rest = members
            env = job_environment(self._store.track, folder, first.id, attempt.number, attempt.slot)
            env["CONDUCTOR_WORKER_ID"] = attempt.worker_id
            # The same for all attempts of the task, and new once it has been edited or reset.
            env["CONDUCTOR_TASK_KEY"] = attempt.lead.history[0].worker_id
            if first.run:
                steps.append(Step.shell(first.run, env))
                continue
            choice = self._chooser.choose(first.type, first.agent, first.model)
            if stand_in := attempt.stand_ins.get(choice.name):
                choice = self._chooser.choose(first.type, stand_in)
            launch = Launch(
                path, folder.bus_path, str(mailbox), budget_left=budget_left(self._store.state)
            )
            command = choice.command(launch)
            documents, copies = self._prompts.documents(mailbox)
            files |= command.files | copies
            checks = check_commands(tasks, settings.verify)
            prompt = self._prompts.write(
                self._live_plan.plan, [first, *rest], attempt.lead, checks, documents, conflicts
            )
            steps.append(Step(command.arguments, env | command.env, prompt, choice.stream))
        return Job(
            new_token(),
            steps,
            path,
            str(bus.log(attempt.worker_id)),
            timeout=sum(task.timeout or settings.timeout for task in tasks),
            stale_after=max(task.stale_after or settings.stale_after for task in tasks),
            mailbox=str(mailbox),
            files=files,
            outlives_caller=True,
        )

    def work_of(self, attempt: Attempt) -> Work:
        tasks, snapshot = (
            self._tasks_of(attempt),
            attempt.exited.snapshot if attempt.exited else None,
        )
        checks = check_commands(tasks, self._settings.verify)
        return Work(attempt, tasks, checks, self._live_plan.until_decided, snapshot)
