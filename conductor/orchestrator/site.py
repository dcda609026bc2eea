"""Where a run works: the shared folder or worktrees, here or on a cluster."""

import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

from filelock import AsyncFileLock

from conductor import claims
from conductor.config import Settings
from conductor.errors import ConductorError
from conductor.files import read_json, write_json
from conductor.hosts.local import LocalHost
from conductor.hosts.station import Furnishing, Hosts
from conductor.orchestrator.ledger import Ledger, exclusively
from conductor.processes import token_for
from conductor.project import Track, list_tracks, state_folder
from conductor.text import safe_name
from conductor.workers.pool import Supervisors
from conductor.workspace.branch import Branch
from conductor.workspace.checkout import Checkout
from conductor.workspace.git import Git
from conductor.workspace.pool import Pool
from conductor.workspace.worktree import files_to_copy

PLAN_NOTE = "plan.json"  # lets `clean` find a track that was given by path, or has been deleted


def tracks_with_leftovers(root: Path) -> list[Track]:
    if not (root / ".git").exists():
        return []
    notes = map(read_json, sorted(state_folder(Checkout(Git(root)).common_folder()).glob(f"*/{PLAN_NOTE}")))
    noted = [Track(root, Path(note["plan"])) for note in notes if note.get("root") == str(root)]
    return list(dict.fromkeys([*noted, *(track for track in list_tracks(root) if track.bus.exists())]))


def isolation_of(track: Track, settings: Settings) -> str:
    return settings.isolation or ("worktree" if settings.cluster or (track.root / ".git").exists() else "shared")


def own_files(track: Track) -> list[str]:
    """What Conductor itself writes in the project, so what no task may change."""
    paths = [track.plan, track.plan.resolve(), track.bus, *([track.folder / "metadata.json"] * track.owns_folder)]
    return list(dict.fromkeys(track.relative(path) for path in paths if path.is_relative_to(track.root)))


class Site:
    def __init__(self, track: Track, settings: Settings) -> None:
        self.track = track
        self.settings = settings
        self.isolation = isolation_of(track, settings)
        self.owner = token_for(track.bus)
        self.checkout = Checkout(Git(track.root, self.owner))
        self.branch: Branch | None = None
        self.pool: Pool | None = None
        if self.isolation == "worktree":
            self.checkout.require_repository()
            self.branch = Branch(self.checkout.git, track.name)
            self.folder = state_folder(self.checkout.common_folder()) / safe_name(track.name)
            self.pool = Pool(self.checkout.git, self.folder / "trees")
        elif settings.cluster:
            raise ConductorError("A cluster's hosts cannot share your folder. Leave out --isolation shared.")
        else:
            self.folder = state_folder(track.root) / ".shared"

    def require_ready(self) -> None:
        if self.branch:
            self.checkout.require_ready()
            self.branch.refuse_if_in_use(self.folder / "trees")
        for pattern in self.settings.copy:
            try:
                claims.normalize(pattern)
            except ConductorError as error:
                raise ConductorError(f"conductor.toml: copy: {error}") from None
        if self.settings.cluster:
            try:
                import distributed  # noqa: F401
            except ImportError:
                raise ConductorError(
                    "--cluster needs Dask. Install Conductor with its extra: conductor-dispatch[cluster]"
                ) from None

    @contextmanager
    def occupy(self) -> Iterator[None]:
        """One run to a branch, and one to a shared folder, since locks hold only within a track."""
        remedy = "Wait for it, or end it with `conductor stop`."
        if not self.branch:
            remedy += " Two runs cannot share one folder."
        with exclusively(self.folder / "claimed", f"A run of {self.track.name}", remedy):
            write_json(self.folder / PLAN_NOTE, {"root": str(self.track.root), "plan": str(self.track.plan)})
            yield

    @asynccontextmanager
    async def merging_alone(self) -> AsyncIterator[None]:
        """Two tracks that end together take turns at the user's checkout."""
        async with AsyncFileLock(self.folder.parent / ".merging"):
            yield

    def hosts(self, ledger: Ledger, supervisors: Supervisors, programs: list[str]) -> tuple[LocalHost, Hosts]:
        """This machine, which always makes the commits, and where workers and checks run."""
        track, settings, git = self.track, self.settings, self.checkout.git
        copy = files_to_copy(git, map(claims.normalize, settings.copy)) if self.branch else []
        timeout = settings.check_timeout or settings.timeout
        furnishing = Furnishing(settings.setup, timeout, copy, own_files(track), {"CONDUCTOR_TRACK": track.name})
        local = LocalHost(supervisors, ledger.bus, track.root, self.pool, furnishing, self.owner)
        if not settings.cluster:
            return local, local
        from conductor.hosts.cluster import Cluster

        key = f"{safe_name(track.name)}-{token_for(socket.gethostname(), track.bus)}"
        return local, Cluster(settings, git, ledger.bus, key, furnishing, programs, ledger.notice)
