"""Runs one reviewer from its dispatch to its end, or adopts one that an earlier run left."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

from msgspec.structs import replace

from conductor.agents.choice import AgentChooser
from conductor.agents.stream import Launch
from conductor.bus.directory import Bus
from conductor.config import Settings
from conductor.hosts.interface import HostLost, Hosts, WorkFolder, job_environment
from conductor.isolation.base import Isolation
from conductor.journal.entries import ReviewEnded, ReviewStarted
from conductor.journal.values import Exit, ExitCause
from conductor.landing.change_view import Change
from conductor.processes import new_token
from conductor.review.reply import judgement_in
from conductor.schedule import decide
from conductor.schedule.records import Review
from conductor.text import one_line
from conductor.track.outcomes import RateLimited, pause_agent
from conductor.track.store import TrackStore
from conductor.waiting import to_the_end
from conductor.workers.job import Job, Step

_LONGEST_REPLY = 200_000
# A command's stderr goes to the log too, so its stdout is held back and printed last, after this.
_REPLY_FOLLOWS = "--- the reviewer's reply ---"
_STDOUT_LAST = (
    f'reply=$("$@"); code=$?; printf "\\n%s\\n%s\\n" "{_REPLY_FOLLOWS}" "$reply"; exit $code'
)


class Reviewer:
    def __init__(
        self, store: TrackStore, settings: Settings, chooser: AgentChooser, isolation: Isolation
    ) -> None:
        self._store = store
        self._settings = settings
        self._chooser = chooser
        self._isolation = isolation

    async def run(self, review: Review, change: Change, prompt: str) -> None:
        """However it ends, that is recorded."""

        async def work() -> Exit:
            folder = await self._isolation.hosts.lease("review")
            try:
                path = await self._isolation.prepare_review(folder, change, review.slot)
                job = self._job(review, folder, path, prompt)
                self._store.record(ReviewStarted(review.id, folder.address, job.token))
                self._store.bus.open_mailbox(review.id)
                return await _exit_of(review, folder, folder.run(job))
            finally:
                await folder.release()

        await _record_end(self._store, review, work)

    def _job(self, review: Review, folder: WorkFolder, path: str, prompt: str) -> Job:
        store, settings, attempt = self._store, self._settings, review.attempt
        choice = self._chooser.choose_reviewer()
        if choice.name != review.agent:  # its fallback
            choice = self._chooser.choose("review", review.agent)
        bus = Bus(Path(folder.bus_path))
        mailbox = str(bus.mailbox(review.id).path)
        budget_left = decide.budget_left(store.state)
        command = choice.command(Launch(path, mailbox, mailbox, None, True, budget_left))
        task_id, number = (attempt.lead.id, attempt.number) if attempt else ("", 0)
        env = job_environment(store.track, folder, task_id, number, review.slot)
        env |= {"CONDUCTOR_WORKER_ID": review.id, "CONDUCTOR_BUS": None, **command.env}
        wrapper = [] if choice.stream else ["/bin/sh", "-c", _STDOUT_LAST, "sh"]
        return Job(
            new_token(),
            [Step([*wrapper, *command.arguments], env, prompt, choice.stream)],
            path,
            str(bus.log(review.id)),
            settings.timeout,
            stale_after=settings.stale_after if choice.stream else None,
            mailbox=mailbox,
            files=command.files,
            outlives_caller=True,
            output_limit=_LONGEST_REPLY,
        )


async def adopt(store: TrackStore, hosts: Hosts, review: Review, is_wanted: bool = True) -> None:
    """Sees it to its end, or ends it."""

    async def work() -> Exit:
        if not review.started:
            return Exit(ExitCause.LOST)
        folder = hosts.adopt(review.started.address)
        try:
            wait = folder.follow if is_wanted else folder.stop
            return await _exit_of(review, folder, wait(review.id, review.started.token))
        finally:
            await folder.release()

    await _record_end(store, review, work)


async def _exit_of(review: Review, folder: WorkFolder, job: Awaitable[Exit]) -> Exit:
    """Cancellation ends the reviewer. Its exit is still wanted, for what it has cost."""
    assert review.started
    try:
        return await job
    except asyncio.CancelledError:
        return await to_the_end(folder.stop(review.id, review.started.token))


async def _record_end(
    store: TrackStore, review: Review, work: Callable[[], Awaitable[Exit]]
) -> None:
    exit = Exit(ExitCause.LOST)
    try:
        with suppress(HostLost):
            exit = await work()
    finally:
        if exit.failure and exit.failure.kind == "limit":
            limit = RateLimited(exit.failure.message, exit.failure.resets_at)
            pause_agent(store, review.agent, limit)
        store.record(_ending(review, exit))
        store.bus.mailbox(review.id).remove()


def _ending(review: Review, exit: Exit) -> ReviewEnded:
    ended = ReviewEnded(review.id, usage=exit.usage, failure=exit.failure)
    if exit.was_cut_off or (exit.failure and exit.failure.kind in ("limit", "budget")):
        return ended
    if exit.code:
        what = replace(exit, output=exit.output.replace(_REPLY_FOLLOWS, "")[-300:]).describe()
        return replace(ended, problem=f"it {one_line(what, 600)}")
    is_an_agents = exit.has_used_tools is not None  # whose output also holds what its tools said
    reply = exit.summary if is_an_agents else exit.output.rpartition(_REPLY_FOLLOWS)[2]
    if judgement := judgement_in(reply):
        return replace(ended, judgement=judgement)
    return replace(ended, problem="it did not end with a JSON object that has a verdict.")
