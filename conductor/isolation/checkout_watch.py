"""Tells the user what workers do not see of their checkout, and what changed there in a run."""

from collections.abc import Callable
from pathlib import Path

from conductor.agents.choice import Choice
from conductor.config import FILE_NAME, AgentSettings, Settings
from conductor.project import BUS_FOLDER
from conductor.text import some
from conductor.track.store import TrackStore
from conductor.waiting import off_loop
from conductor.workspace.checkout import Checkout
from conductor.workspace.checkout_changes import CheckoutChanges


class CheckoutWatch:
    def __init__(
        self,
        store: TrackStore,
        settings: Settings,
        checkout: Checkout,
        state_folder: Path,
        why_unconfined: Callable[[], str | None],
    ) -> None:
        self._store = store
        self._track = store.track
        self._settings = settings
        self._checkout = checkout
        self._changes = CheckoutChanges(checkout.git, state_folder / "checkout.json")
        self._why_unconfined = why_unconfined

    async def report_uncommitted_work(self) -> None:
        if unseen := await off_loop(self._uncommitted_work):
            self._store.notice(
                "Workers start from the last commit and do not see uncommitted changes: "
                f"{some(unseen)}."
            )

    def _uncommitted_work(self) -> list[str]:
        """Without the files that reach workers in other ways, or need not."""
        track = self._track
        documents = map(track.relative, track.documents())
        known = [
            *track.marked_files(),
            *map(track.to_git, [FILE_NAME, *self._settings.copy, *documents]),
        ]

        def is_known(path: str) -> bool:
            is_folder = path.endswith("/")
            return any(name == path or (is_folder and name.startswith(path)) for name in known)

        return [path for path in self._checkout.uncommitted("normal") if not is_known(path)]

    async def begin(self) -> None:
        await off_loop(self._changes.begin)

    async def report_changes(self) -> None:
        """Those since `begin`."""
        own = self._track.marked_files()
        changed = [
            self._track.from_git(path)
            for path in await off_loop(self._changes.end)
            if path not in own and BUS_FOLDER not in path.split("/")
        ]
        if changed and self._had_unconfined_worker():
            self._store.notice(
                f"These changed in your checkout during the run: {some(changed, 10)}. If that was "
                "not you, a worker wrote outside its folder; `confine = true` prevents that."
            )

    def _had_unconfined_worker(self) -> bool:
        attempts = self._store.state.attempts
        if not attempts or self._settings.cluster or self._settings.confine is True:
            return False
        agents = {task.spec.agent for attempt in attempts for task in attempt.tasks}
        return not all(map(self._has_adapter, agents)) or self._why_unconfined() is not None

    def _has_adapter(self, agent: str | None) -> bool:
        own = self._settings.agents.get(agent or "", AgentSettings())
        return agent is not None and Choice(agent, None, own).adapter is not None
