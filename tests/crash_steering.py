"""A round in which a person steers an unattended run through a night and a morning, with a kill at most deeds."""

import random
import time
from collections import Counter
from typing import NamedTuple

import crash_steering_promises as promises
import crash_stories
from crash_moments import JUST_BEFORE, CommandStep, counting_git, flag_lines, journal
from crash_rounds import ENDS_THE_RUN, Kill, Round, kill_process
from crash_stories import APPROVE_ALL, DAWN, FIRST, GATE, LAST_GATE, has_worked, telling
from harness import CONDUCTOR, PATIENCE, until

STORIES_IN_A_ROUND = 4
CHANCE_OF_A_KILL, CHANCE_THAT_IT_IS_IN_THE_COMMAND = 0.8, 0.65


def draw_kill(choose, deed):
    if choose.random() > CHANCE_OF_A_KILL:
        return None
    if deed.command and (not deed.moments or choose.random() < CHANCE_THAT_IT_IS_IN_THE_COMMAND):
        victims = ["command", "command", "everything", *["orchestrator"] * ("--resume" not in deed.command)]
        return Kill(choose.choice(victims), CommandStep(choose.randint(1, deed.steps)))
    return Kill(choose.choice(ENDS_THE_RUN), choose.choice(choose.choice(deed.moments)))


class SteeringScript(NamedTuple):
    seed: int
    tasks: list
    scenes: list  # each a deed, and a kill or None

    @classmethod
    def draw(cls, seed):
        choose = random.Random(seed)
        names = choose.sample(list(crash_stories.stories(True)), STORIES_IN_A_ROUND)
        if "reject a passed gate" in names:
            names = [name for name in names if name != "reject a gate"]
        stories = [crash_stories.stories(is_night=choose.random() < 0.5)[name] for name in names]
        night, morning = ([deed for story in stories for deed in getattr(story, time)] for time in ("night", "morning"))
        scenes = [(deed, draw_kill(choose, deed)) for deed in [*night, DAWN, *morning, APPROVE_ALL]]
        if any(deed.task == "asker" for deed in morning):  # then the night does not reach the last gate
            while (kill := scenes[len(night)][1]) and kill.moment == telling(f"gate:{LAST_GATE}"):
                scenes[len(night)] = DAWN, draw_kill(choose, DAWN)
        return cls(seed, ["keeper", *(name for story in stories for name in story.tasks)], scenes)

    @property
    def actions(self):
        return [kill for _, kill in self.scenes if kill]

    def __str__(self):
        return f"seed {self.seed}: " + "; ".join(deed.name + f" ({kill})" * bool(kill) for deed, kill in self.scenes)


class SteeringRound(Round):
    draw, options, replay = SteeringScript.draw, crash_stories.OPTIONS, "python tests/crashes.py --steering"

    def _play(self):
        repo, script = self.repo, self.script
        crash_stories.set_up(repo, script.tasks)
        self._environment = counting_git(repo)
        self._command, self._is_night, self._must_resume = None, True, False
        self._last_seen = []
        self._expected = promises.Expected(script.tasks)
        for deed, _ in script.scenes:
            if deed.is_at_work:
                has_worked(deed.task).prepare(repo)
        self._ensure_run()
        self._until(lambda: f"gate:{GATE}" in flag_lines(repo, "told") and "[x] Do the first" in repo.plan_text, FIRST)
        for deed, kill in script.scenes:
            try:
                self._play_scene(deed, kill)
            except Exception as error:
                error.add_note(f"In the scene: {deed.name}")
                raise
        promises.check_at_end(repo, self._expected, self.performed)

    def _play_scene(self, deed, kill):
        repo, moment = self.repo, kill and kill.moment
        self._is_night &= deed is not DAWN
        if deed.is_at_work:
            self._await(has_worked(deed.task))
            self._until(lambda: f"[~] Do {deed.task}" in repo.plan_text, "its mark")
        elif deed.task:
            has_worked(deed.task).prepare(repo)
        told_before = Counter(flag_lines(repo, "told"))
        self._expected.allow(deed)
        if kill:
            moment.prepare(repo)
            moment.arm(repo)
        if moment == JUST_BEFORE:
            self._strike(kill)
        if deed.edit:
            self._edit(*deed.edit)
        if deed.command:
            self._type(deed, kill if isinstance(moment, CommandStep) else None)
        if deed.task and not deed.skips:
            has_worked(deed.task).let_pass(repo)
        if kill and moment != JUST_BEFORE and not isinstance(moment, CommandStep):
            self._await(moment)
            self._strike(kill)
        if self._must_resume:
            self._must_resume = False
            self._ensure_run()
        self._expected.add(deed)
        calls = [*filter(None, [deed.tells]), *["ended:null"] * (not self._is_night)]
        self._until(lambda: self._expected.has_come_true(repo), "the deed's effect")
        self._until(lambda: all(flag_lines(repo, "told").count(call) > told_before[call] for call in calls), calls)
        if not self._is_night:
            self._until(self._has_ended, "the run to end")
            self.run = None
            assert repo.payloads("RUN_ENDED")[-1]["exit_code"] == (0 if deed is APPROVE_ALL else 3)
        promises.check_meanwhile(repo, self._expected)

    def _edit(self, old, new):
        """As an editor saves: the whole file at once."""
        assert old in self.repo.plan_text
        self.repo.write(self.repo.base / "draft", self.repo.plan_text.replace(old, new)).replace(
            self.repo.track / "plan.md"
        )

    def _type(self, deed, kill):
        """A command that was killed is typed again, and must then succeed, or say that it had."""
        program = kill.moment.program if kill else [CONDUCTOR]
        typed = [self.repo.spawn(*program, *deed.command, env=self._environment)]
        self._command = typed[0]
        if kill:
            until(lambda: kill.moment.has_come(self.repo), kill.moment)
            self._strike(kill)
            if kill.victim != "orchestrator":
                typed.append(self.repo.spawn(CONDUCTOR, *deed.command, env=self._environment))
                self._must_resume &= "--resume" not in deed.command
        if deed.command[0] == "wait":
            promises.assert_news_was_told([command.finish(None) for command in typed])
        else:
            last = typed[-1].finish(None)
            assert last.code == 0 or (len(typed) > 1 and "approved already" in last.err), last.err
        if deed.adds and not (kill and kill.victim == "orchestrator"):
            promises.assert_task_counts(self.repo, deed.adds)

    def _strike(self, kill):
        if kill.perform(self) or kill.victim == "everything":
            self.performed.append(kill)
        self._must_resume |= kill.victim in ENDS_THE_RUN
        promises.check_meanwhile(self.repo, self._expected)
        kill.moment.let_pass(self.repo)

    def kill_command(self):
        self._command.kill()
        return True

    def kill_orchestrator(self):
        was_running = any([kill_process(process) for process in self._orchestrators()])  # noqa: C419 - all of them
        until(self._has_ended, "the orchestrator's death")
        self.run = None
        return was_running

    def _orchestrators(self):
        """Those of `--resume` are no children of the test."""
        return [process for process in self.repo.processes() if "execute" in promises.words_of(process)]

    def _has_ended(self):
        if not any("execute" in promises.words_of(process) for process in self._last_seen):  # a search is slow
            self._last_seen = self._orchestrators()
        return not self._last_seen

    def _await(self, moment):
        self._until(lambda: moment.has_come(self.repo), f"the moment {moment}")

    def _until(self, condition, what):
        """It looks seldom, since a round spends much of its time waiting for the plan to be still."""
        deadline, size = time.monotonic() + PATIENCE, 0
        while not condition():
            is_quiet, size = size == len(journal(self.repo)), len(journal(self.repo))
            assert not (is_quiet and self._has_ended()) or condition(), f"the run ended before {what}"
            assert time.monotonic() < deadline, f"gave up waiting for {what}"
            time.sleep(0.1)
