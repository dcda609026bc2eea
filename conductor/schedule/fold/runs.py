"""Steps for a run as a whole: its start and end, what its checks have shown, its branches."""

from conductor.journal import entries
from conductor.journal.message import Message
from conductor.schedule.fold.steps import (
    step,
)
from conductor.schedule.records import Pause, RunRecord, Writer
from conductor.schedule.state import State


@step.register
def _writer_started(entry: entries.WriterStarted, state: State, message: Message) -> None:
    state.writer = Writer(str(message.run), entry.command, entry.process)


@step.register
def _run_started(entry: entries.RunStarted, state: State, message: Message) -> None:
    state.run = RunRecord(str(message.run), message.time, entry)
    state.has_failure = False
    state.pauses = {agent: pause._replace(in_a_row=0) for agent, pause in state.pauses.items()}
    state.forget_frontier()
    for task in state.tasks.values():
        task.restarts = 0
        task.events.pop(entries.TaskBlocked, None)
    failed = [task for task in state.tasks.values() if task.has_failed]
    for task in [task for task in failed if task.id in state.frontier.selected]:
        task.final_state, task.failures, task.error = None, 0, None
        task.has_had_restart_in_order = False
        state.forget_frontier()


@step.register
def _run_ended(entry: entries.RunEnded, state: State, message: Message) -> None:
    if state.run:
        state.run.ended, state.run.end_time = entry, message.time


@step.register
def _notice(entry: entries.Notice, state: State, _: Message) -> None:
    if state.run:
        state.run.notices.append(entry.text)


@step.register
def _agent_paused(entry: entries.AgentPaused, state: State, message: Message) -> None:
    last = state.pauses.get(entry.agent, Pause(0, 0))
    since = last.since if last.in_a_row else message.time
    state.pauses[entry.agent] = Pause(entry.until, entry.in_a_row, since)


@step.register
def _notified(entry: entries.Notified, state: State, _: Message) -> None:
    state.notified.add(entry.key)


@step.register
def _check_passed(entry: entries.CheckPassed, state: State, _: Message) -> None:
    if entry.is_fresh:
        state.fresh_passes.update((entry.tree, command, entry.setup) for command in entry.commands)
    if attempt := state.in_flight.get(entry.worker_id or ""):
        attempt.lead.passes.append(entry)


@step.register
def _tests_known(entry: entries.TestsKnown, state: State, _: Message) -> None:
    state.known_tests = entry if entry.run else None


@step.register
def _branch_opened(entry: entries.BranchOpened, state: State, _: Message) -> None:
    branch = state.branch
    branch.tip, branch.base, branch.target = entry.tip, entry.base, entry.target
    if branch.tip == branch.base:
        branch.unmerged.clear()


@step.register
def _merge_started(entry: entries.MergeStarted, state: State, message: Message) -> None:
    state.merge = entry, message.time


@step.register
def _merge_ended(entry: entries.MergeEnded, state: State, _: Message) -> None:
    state.merge = None
    if entry.merged_tip:
        state.branch.unmerged.clear()
        state.branch.merged_tip = entry.merged_tip
