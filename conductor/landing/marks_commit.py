"""Commits the plan, its metadata and `tracks.md`, where only Conductor has changed them."""

from contextlib import suppress

from conductor.errors import ConductorError
from conductor.files import replace_user_file
from conductor.landing.checks import CheckFailed
from conductor.landing.commits import Committer
from conductor.landing.hooks import HooksRefuseAll
from conductor.plan.marks import MarkedText
from conductor.plan.metadata import Metadata
from conductor.plan.registry import Registry
from conductor.track.added import with_added_tasks
from conductor.track.project_files import progress_of, write_registry
from conductor.track.store import TrackStore
from conductor.waiting import off_loop
from conductor.workspace.checkout import Checkout


async def commit_marks(
    store: TrackStore, checkout: Checkout, committer: Committer, parent: str
) -> tuple[str, list[str]]:
    """The new commit and the files in it; or `parent` and none."""
    await off_loop(_take_in_registry, store, checkout, parent)
    paths = [
        path
        for path in store.track.marked_files()
        if await off_loop(_has_only_our_changes, store, checkout, parent, path)
    ]
    if not paths:
        return parent, []
    tree = await off_loop(checkout.tree_with, parent, paths)
    if not await off_loop(checkout.git.changed, parent, tree):
        return parent, paths
    messages = await off_loop(committer.messages_for_marks)
    try:
        commit = await committer.commit(tree, messages, parent, "marks")
        if not await off_loop(checkout.git.changed, tree, commit):
            return commit, paths
    except (CheckFailed, HooksRefuseAll):
        pass
    store.notice(
        "A commit hook refused or changed the commit of the plan's marks, so they are left "
        "uncommitted."
    )
    return parent, []


def _take_in_registry(store: TrackStore, checkout: Checkout, commit: str) -> None:
    """Where a task has edited it, our uncommitted mark would stand in the way of the merge."""
    track = store.track
    if not (file := track.registry) or file.is_symlink():
        return
    path = track.to_git(track.relative(file))
    old, new = checkout.git.content("HEAD", path), checkout.git.content(commit, path)
    if not old or not new or old == new or checkout.is_staged(path):
        return
    current = file.read_bytes()
    with suppress(ConductorError):
        if current != old and Registry(old, path).differs_only_in_marks(Registry(current, path)):
            replace_user_file(file, new, current)
            write_registry(track, progress_of(store.state))


def _has_only_our_changes(store: TrackStore, checkout: Checkout, commit: str, path: str) -> bool:
    file = store.track.top / path
    if file.is_symlink() or not file.is_file():
        return False
    committed, current = checkout.git.content(commit, path), file.read_bytes()
    is_registry = file == store.track.registry
    if not committed or (current == committed and not is_registry) or checkout.is_staged(path):
        return False
    try:
        if file.name == "metadata.json":
            return Metadata(committed, path).differs_only_in_progress(Metadata(current, path))
        if is_registry:
            return Registry(committed, path).differs_only_in_marks(Registry(current, path))
        return _plan_differs_only_in_our_marks(store, with_added_tasks(store, committed), current)
    except ConductorError:
        return False


def _plan_differs_only_in_our_marks(store: TrackStore, committed: bytes, current: bytes) -> bool:
    name, root = store.track.relative(store.track.plan), str(store.track.root)
    before, now = MarkedText(committed, name, root), MarkedText(current, name, root)
    for record in store.state.tasks.values():
        identity = (record.id, record.spec.digest, record.spec.title_digest)
        old, new = before.find(*identity), now.find(*identity)
        if not (record.has_our_mark and old and new):
            continue
        if (mark := now.mark_of(new)) and mark != before.mark_of(old):
            before.set(old, mark)
    return before.encode() == current
