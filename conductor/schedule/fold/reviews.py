"""Steps for a review."""

from conductor.journal import entries
from conductor.journal.message import Message, Misfit
from conductor.schedule.fold.steps import propose, restart_back_off, step
from conductor.schedule.records import Review
from conductor.schedule.state import State
from conductor.text import one_line

_LONGEST_TITLE = 100


def _review(state: State, review_id: str) -> Review:
    if review_id not in state.reviewing:
        raise Misfit(f"{review_id} is not under way")
    return state.reviewing[review_id]


@step.register
def _dispatched(entry: entries.ReviewDispatched, state: State, message: Message) -> None:
    attempt = state.in_flight.get(entry.subject)
    review = Review(entry.review_id, entry.subject, attempt, entry.agent, entry.slot, message.time)
    state.reviews.append(review)
    state.reviewing[review.id] = review
    if attempt:
        attempt.reviews.append(review)


@step.register
def _started(entry: entries.ReviewStarted, state: State, _: Message) -> None:
    _review(state, entry.review_id).started = entry


@step.register
def _ended(entry: entries.ReviewEnded, state: State, message: Message) -> None:
    review = _review(state, entry.review_id)
    del state.reviewing[review.id]
    review.ended, review.end_time = entry, message.time
    state.usage = state.usage.plus(entry.usage)
    if not entry.judgement:
        return
    restart_back_off(state, review.agent, message.time)
    if review.attempt:
        is_refused = entry.judgement.verdict == "fix"
        review.attempt.lead.findings = entry.judgement.findings if is_refused else []
        return
    for finding in entry.judgement.findings:
        propose(state, one_line(finding, _LONGEST_TITLE), finding, from_task=None)
