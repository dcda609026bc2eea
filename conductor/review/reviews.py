"""Gets a judgement for each change and for the whole track, and acts on it."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from conductor.agents.choice import AgentChooser
from conductor.agents.known import adapter_named
from conductor.config import Settings
from conductor.errors import ConductorError, explain
from conductor.isolation.base import Isolation
from conductor.journal.entries import ReviewDispatched
from conductor.journal.values import Judgement
from conductor.landing.work import Work
from conductor.plan.model import Plan
from conductor.review.prompt import ReviewPrompt
from conductor.review.reviewer import Reviewer, adopt
from conductor.schedule import decide
from conductor.schedule.records import Attempt, Review
from conductor.states import AttemptPhase, RestartCause
from conductor.text import count
from conductor.track.calls import LONG_PAUSE
from conductor.track.outcomes import Asked, Restart
from conductor.track.store import TrackStore
from conductor.waiting import cancel, raise_if_cancelled

_TRIES_FOR_A_VERDICT = 2
_MOST_TRIES = decide.MAX_PAUSES_IN_A_ROW + decide.MAX_FREE_RESTARTS


class NoJudgement(Exception):
    """Why the reviewer is not asked again."""


class Reviews:
    """All that it knows of earlier reviews is in the journal, so none is paid for twice."""

    def __init__(
        self,
        store: TrackStore,
        settings: Settings,
        chooser: AgentChooser,
        isolation: Isolation,
        plan: Callable[[], Plan],
    ) -> None:
        self._store = store
        self._state = store.state
        self._settings = settings
        self._chooser = chooser
        self._isolation = isolation
        self._plan = plan
        self._reviewer = Reviewer(store, settings, chooser, isolation)
        self._prompt = ReviewPrompt(store, settings)
        self._in_background: dict[str, asyncio.Future[None]] = {}  # by review id, or by subject

    @property
    def is_busy(self) -> bool:
        """With a review that no attempt has begun: an adopted one, or the track's."""
        return not all(future.done() for future in self._in_background.values())

    def adopt_running(self, on_end: Callable[[], None]) -> None:
        for review in self._state.reviewing.values():
            attempt = review.attempt
            if attempt:
                is_wanted = attempt.awaits_review and not attempt.is_superseded
            else:
                is_wanted = self._settings.is_review_on
            adoption = adopt(self._store, self._isolation.hosts, review, is_wanted)
            self._begin(review.id, adoption, on_end)

    def _begin(self, name: str, work: Awaitable[None], on_end: Callable[[], None]) -> None:
        self._in_background[name] = asyncio.ensure_future(work)
        self._in_background[name].add_done_callback(lambda _: on_end())

    async def stop(self) -> None:
        await asyncio.sleep(0)  # one that has not begun would not end its reviewer
        for future in reversed(self._in_background.values()):
            await cancel(future)

    async def require_pass(self, work: Work) -> None:
        """Returns if the change may join the landing queue. Else raises NotLanded."""
        attempt = work.attempt
        if attempt.was_accepted or attempt.phase is AttemptPhase.LANDING:
            return
        try:
            judgement = await self._judgement(attempt.worker_id, attempt.reviewer, work)
        except NoJudgement as why:
            question = f"The change has no review: {why} `approve` lands it as it is."
            raise Asked(question, can_land=True) from None
        if judgement.verdict == "pass":
            return
        if attempt.lead.review_rounds < self._settings.review_rounds:
            reason = "A reviewer sent the change back."
            raise Restart(RestartCause.REVIEW, reason, attempt.later_locks, is_counted=False)
        listed = "".join(f"\n- {finding}" for finding in judgement.findings)
        raise Asked(
            f"After {count(attempt.lead.review_rounds, 'round')}, the reviewer still finds fault. "
            f"`approve` lands the change as it is, and `reject` gives it another round.{listed}",
            can_land=True,
        )

    def begin_track_review_if_due(self, on_end: Callable[[], None]) -> None:
        """It is due once for each state in which the track's work is all done."""
        state = self._state
        if not self._settings.is_review_on or self.is_busy or decide.halt_reason(state):
            return
        is_done = all(task.is_settled or task.spec.gate for task in state.tasks.values())
        changes = [attempt for attempt in state.landed if attempt.result.commit_sha]
        number = len(changes if self._isolation.has_worktrees else state.landed)
        subject = f"the track after {number}"
        if is_done and state.landed and subject not in self._in_background:
            self._begin(subject, self._review_track(subject), on_end)

    async def _review_track(self, subject: str) -> None:
        """Its findings become proposals as they are recorded. Nothing here may fail the run."""
        try:
            await self._judgement(subject, self._chooser.choose_reviewer().name, None)
        except NoJudgement as why:
            self._store.notice(f"The track as a whole has no review: {why}")
        except (ConductorError, OSError) as error:
            self._store.notice(f"The track as a whole has no review. {explain(error)}")

    async def _judgement(self, subject: str, agent: str | None, work: Work | None) -> Judgement:
        attempt = work.attempt if work else None
        while True:
            past = [review for review in self._state.reviews if review.subject == subject]
            if past and not past[-1].ended:
                await self._in_background[past[-1].id]
            elif past and (judgement := past[-1].judgement):
                return judgement
            elif not agent:
                raise NoJudgement("one was begun, and this run has `review` off.")
            else:
                problem = _require_tries_left(past)
                change = await self._isolation.change_of(work)
                prompt = self._prompt.write(self._plan(), work, change, problem)
                review = await self._dispatch(subject, agent, attempt)
                await self._reviewer.run(review, change, prompt)
                _require_usable(review, past)
            raise_if_cancelled()

    async def _dispatch(self, subject: str, agent: str, attempt: Attempt | None) -> Review:
        """Waits for a slot, and for the agent or its fallback. At a limit, it is interrupted."""
        state = self._state
        while True:
            chosen = decide.first_unpaused(state, agent, time.time())
            slot = decide.slot_for_review(state, attempt)
            if chosen and slot is not None and not decide.limit_reached(state.policy, state.usage):
                break
            # The merge is not to wait for hours on what changes no result.
            if not (attempt or chosen) and state.pauses[agent].until > time.time() + LONG_PAUSE:
                raise NoJudgement(f"{agent} is paused. The next run tries again.")
            await asyncio.sleep(0.1)
        name = attempt.lead.short_name if attempt else "track"
        review_id = f"r{len(state.reviews) + 1}-{name}"
        self._store.record(ReviewDispatched(review_id, subject, chosen, slot))
        return state.reviewing[review_id]


def _is_for_a_person_to_mend(review: Review) -> bool:
    failure = review.ended.failure if review.ended else None
    return failure is not None and failure.kind in ("setup", "login")


def _require_tries_left(past: list[Review]) -> str | None:
    """Returns what was wrong with the last reply."""
    own = [review.ended for review in past if not _is_for_a_person_to_mend(review)]
    problems = [ended.problem for ended in own if ended and ended.problem]
    if len(problems) >= _TRIES_FOR_A_VERDICT:
        raise NoJudgement(f"the reviewer was asked twice, and {problems[-1]}")
    if len(past) >= _MOST_TRIES:
        raise NoJudgement(f"the reviewer was cut short {len(past)} times.")
    return problems[-1] if problems else None


def _require_usable(review: Review, past: list[Review]) -> None:
    """The run stops with the change still in flight, so its worker is not paid again."""
    failure = review.ended.failure if review.ended else None
    if not failure or not _is_for_a_person_to_mend(review):
        return
    is_stray_refusal = failure.kind == "login" and not any(map(_is_for_a_person_to_mend, past))
    if not is_stray_refusal:
        remedy = adapter_named(review.agent).remedy
        raise ConductorError(f"{review.agent} cannot review: {failure.message}\n{remedy}")
