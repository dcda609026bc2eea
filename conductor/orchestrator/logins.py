"""Tells a provider's one stray refusal of a login from a key that is really bad."""

from conductor.schedule.records import Attempt
from conductor.track.store import TrackStore


def is_stray_refusal(store: TrackStore, attempt: Attempt) -> bool:
    """Do others of its agent fare well in this run, with no sign that the refusal recurs?"""
    began = store.state.run.began if store.state.run else 0
    others = [
        other
        for other in store.state.attempts
        if other.agent == attempt.agent
        and other is not attempt
        and (other.exit_time or began) >= began
    ]
    ended = sorted(
        (other for other in others if other.exited), key=lambda other: other.exit_time or 0
    )
    refused = [other for other in ended if other.failure and other.failure.kind == "login"]
    if any(other.lead is attempt.lead or other is ended[-1] for other in refused):
        return False
    return any(_fares_well(store, other) for other in others)


def _fares_well(store: TrackStore, attempt: Attempt) -> bool:
    if attempt.exited:
        return not attempt.exited.exit.code
    doing = store.bus.mailbox(attempt.worker_id).activity().activity
    return bool(doing) and not doing.startswith("retrying")
