"""The five promises, as they show in a steering round."""

from collections import Counter
from contextlib import suppress

import crash_promises
import psutil
from crash_moments import flag_lines
from crash_stories import DAWN, FIRST, GATE, LAST_GATE


class Expected:
    """What the deeds so far add up to."""

    def __init__(self, tasks):
        self.ids = {FIRST, GATE, LAST_GATE, *tasks}
        self.landings = Counter([FIRST])
        self.calls = Counter([f"gate:{GATE}", f"gate:{LAST_GATE}"])
        self.words, self.passed, self.skipped = {}, set(), set()
        self.deeds = []

    def allow(self, deed):
        """Before it is done, since a kill may leave it half done."""
        self.passed |= set(deed.passes)

    def add(self, deed):
        self.deeds.append(deed)
        late = [name for earlier in self.deeds for name in earlier.lands_at_dawn if deed is DAWN]
        self.landings.update([*deed.lands, *late])
        self.ids |= set(self.landings)
        self.calls.update(filter(None, [deed.tells]))
        self.passed.discard(deed.reopens)
        if deed.skips:
            self.skipped.add(deed.task)
        if deed.words:
            self.words[deed.task] = list(deed.words)

    def has_come_true(self, repo):
        """With the ticks, so that no edit of the test's meets a write of the run's."""
        messages = repo.messages()

        def tasks_of(type):
            return Counter(message["payload"]["task_id"] for message in messages if message["type"] == type)

        ticks = repo.plan_text.count("[x]") - len(ticked_gates(repo))
        has_stopped = self.skipped <= set(tasks_of("TASK_REQUEUED"))
        return tasks_of("TASK_COMPLETE") >= self.landings and has_stopped and ticks >= len(self.landings)


def words_of(process):
    with suppress(psutil.Error):
        return process.cmdline()
    return []


def ticked_gates(repo):
    text = repo.plan_text
    return {
        gate
        for gate, of in {GATE: "first", LAST_GATE: "rest"}.items()
        if f"[x] Manual verification of the {of}" in text
    }


def check_meanwhile(repo, expected):
    events = {gate for gate in (GATE, LAST_GATE) if f"TASK_COMPLETE_{gate}" in repo.events()}
    assert events | ticked_gates(repo) <= expected.passed, "a gate has passed by itself"
    crash_promises.assert_users_files_are_intact(repo)


def assert_task_counts(repo, name):
    """Or else an `approve` that follows could pass its gate."""
    known = [task["id"] for task in repo.payloads("PLAN_READ")[-1]["tasks"]]
    assert name in known, f"the command returned before the run knew of {name}"


def assert_news_was_told(polls):
    told = [(item["event"], item["task_id"]) for poll in polls if poll.out for item in poll.json["news"]]
    assert ("question", "asker") in told, f"no poll told of the question: {told}"


def check_at_end(repo, expected, kills):
    status = repo.status()
    assert status.states == {name: "skipped" if name in expected.skipped else "done" for name in expected.ids}
    assert status.json["merge_left"] is None and status.json["proposals"] == []
    crash_promises.assert_landed_trees_have_passed(repo, status, expected.landings)
    for name, words in expected.words.items():
        assert repo.read(f"{name}.words").split() == words, f"{name} landed under {repo.read(f'{name}.words').split()}"
    assert_no_work_is_lost(repo, status, expected)
    assert_nothing_was_done_twice(repo, expected, kills)
    told = Counter(flag_lines(repo, "told"))
    assert told >= expected.calls, f"nobody was told of {expected.calls - told}"
    done = expected.ids - expected.skipped
    crash_promises.assert_nothing_is_left_behind(repo, done, may_keep_work=["edited"])


def assert_no_work_is_lost(repo, status, expected):
    for name in [*expected.landings, *expected.skipped]:
        refs = [status.tasks[name]["saved_work"] if name in expected.skipped else "main"]
        if name == "edited":  # it starts afresh if the run died before it took the edit in
            refs += repo.git("for-each-ref", "--format=%(refname)", "refs/conductor/**/*-edited*").split()
        kept = {worker for ref in refs for worker in repo.git("show", f"{ref}:{name}.txt").split()}
        signers = flag_lines(repo, f"signed-{name}")
        assert set(signers) <= kept, f"{signers} worked on {name}, but {refs} hold the work of {kept}"


def assert_nothing_was_done_twice(repo, expected, kills):
    assert Counter(repo.landed()) == expected.landings
    assert not repo.messages("TASK_RETRY"), "steering and kills cost no retry"
    wipes = sum(kill.victim == "everything" for kill in kills)
    for name, starts in Counter(repo.tallies()).items():
        deeds = sum(deed.task == name for deed in expected.deeds)
        new_runs = sum(kill.victim != "command" for kill in kills) if name == "failer" else 0  # each tries it again
        assert starts <= 1 + deeds + max(wipes, new_runs), f"{name} was started {starts} times"
