"""A round of the crash test: the kills that a seed names, and the run that has to survive them."""

import random
from contextlib import suppress
from typing import NamedTuple

import crash_plan
import crash_promises
import psutil
from crash_moments import Pause, Step, counting_git
from harness import CONDUCTOR, until

ENDS_THE_RUN = ["orchestrator", "everything"]
VICTIMS = [*ENDS_THE_RUN * 3, "worker", "worker", "supervisor", "supervisor and its parent"]
CHANCE_OF_A_KILL = {"start": 0.25, "overlap": 0.75, "mending": 0.2, "last": 0.2, "merge": 0.35}
CHANCE_OF_A_KILL_IN_RECOVERY = 0.15


class Kill(NamedTuple):
    victim: str
    moment: Pause | Step

    def __str__(self):
        owner = "" if self.victim in (*ENDS_THE_RUN, "command") else f"{self.moment.task or 'the check'}'s "
        return f"kill {owner}{self.victim} {self.moment}"

    def perform(self, round):
        """False if the victim had ended by itself."""
        if self.victim == "command":
            return round.kill_command()
        if self.victim not in ENDS_THE_RUN:
            return any([kill_process(process) for process in self._processes(round.repo)])  # noqa: C419 - all of them
        was_running = round.kill_orchestrator()  # first, so that it sees no other death
        if self.victim == "everything":
            round.repo.kill_all()
        return was_running

    def _processes(self, repo):
        if self.victim == "worker":
            return [self.moment.waiting_process(repo)]
        if self.moment.task:
            starts = [start for start in repo.payloads("WORKER_STARTED") if start["task_id"] == self.moment.task]
            pid = starts[-1]["address"]["supervisor"][0]
        else:
            pid = parent_id(self.moment.waiting_process(repo))
        ours = {process.pid: process for process in repo.processes()}
        for run in repo.started:
            ours.pop(run.pid, None)
        supervisor = ours.get(pid)
        return [supervisor] if self.victim == "supervisor" else [ours.get(parent_id(supervisor)), supervisor]


def parent_id(process):
    with suppress(psutil.Error):
        return process and process.ppid()


def kill_process(process):
    with suppress(psutil.Error):
        if process:
            process.kill()
            return True
    return False


def can_be_killed(victim, moment):
    """Is it there at that moment?"""
    if victim in ENDS_THE_RUN:
        return True
    if isinstance(moment, Pause):
        return bool(moment.task) or (victim != "worker" and moment.name.endswith("is being checked"))
    return victim != "worker" and moment.line in ("WORKER_STARTED", "WORKER_EXITED") and not moment.git_call


def draw_kill(choose, groups):
    """The victim comes first, or one that has few moments would hardly ever be drawn."""
    while True:
        victim = choose.choice(VICTIMS)
        fitting = [[moment for moment in group if can_be_killed(victim, moment)] for group in groups]
        if any(fitting):
            return Kill(victim, choose.choice(choose.choice(list(filter(None, fitting)))))


class Script(NamedTuple):
    """All that a seed decides. An action is anything with a `moment`, a `perform` and a description."""

    seed: int
    last_fails: bool
    actions: list

    @classmethod
    def draw(cls, seed):
        choose, actions = random.Random(seed), []
        last_fails = choose.random() < 0.3
        while not actions:
            # One to a stage, since the order of two moments within a stage depends on timing.
            for stage, groups in crash_plan.stages(last_fails).items():
                if choose.random() < CHANCE_OF_A_KILL[stage]:
                    actions.append(kill := draw_kill(choose, groups))
                    if kill.victim in ENDS_THE_RUN and choose.random() < CHANCE_OF_A_KILL_IN_RECOVERY:
                        actions.append(draw_kill(choose, [crash_plan.recovery_from(kill.moment)]))
        return cls(seed, last_fails, actions)

    def __str__(self):
        return f"seed {self.seed}: " + "; ".join([*map(str, self.actions), *["last fails"] * self.last_fails])


class Round:
    draw, options, replay = Script.draw, crash_plan.OPTIONS, "python tests/crashes.py"

    def __init__(self, repo, seed):
        self.repo, self.script = repo, self.draw(seed)
        self.run = None  # an action that ends the run clears it, and the round starts another
        self.performed = []

    def play(self):
        try:
            self._play()
        except Exception as error:
            lines = [f"{line['type']} {line['payload'].get('task_id', '')}".strip() for line in self.repo.messages()]
            error.add_note(f"The journal ends with: {', '.join(lines[-8:])}")
            error.add_note(f"{self.script}\nReplay it: {self.replay} 1 {self.script.seed}")
            raise

    def _play(self):
        repo, (_, last_fails, actions) = self.repo, self.script
        crash_plan.set_up(repo, last_fails)
        self._environment = counting_git(repo)
        for action in actions:
            action.moment.prepare(repo)
        for action in actions:
            action.moment.arm(repo)
            self._ensure_run()
            self._await(action.moment)
            if action.perform(self):
                self.performed.append(action)
            crash_promises.check_after_kill(repo)
            action.moment.let_pass(repo)
        self._ensure_run()
        until(self._has_ended, "the run to end")
        crash_promises.check_at_end(repo, self.run.finish(int(last_fails)), last_fails, self.performed)

    def kill_orchestrator(self):
        was_running = not self._has_ended()
        self.run.kill()
        self.run = None
        return was_running

    def _has_ended(self):
        return self.run.process.poll() is not None

    def _ensure_run(self):
        if not self.run:
            self.run = self.repo.spawn(CONDUCTOR, "execute", "t", "--json", *self.options, env=self._environment)

    def _await(self, moment):
        until(lambda: self._has_ended() or moment.has_come(self.repo), f"the moment {moment}")
        assert moment.has_come(self.repo), f"the run ended before the moment {moment}\n{self.run.errors()[-3000:]}"
