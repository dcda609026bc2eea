"""Knows a process by pid and start time, so that a reused pid is never signalled."""

import os
import signal
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

# Every process that Conductor starts inherits this variable. It finds them when their parent is
# gone.
OWNER = "CONDUCTOR_OWNER"
# Set when Conductor is called from a git hook. They would point a child's git at the wrong tree.
GIT_LOCATION = ("GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE", "GIT_COMMON_DIR", "GIT_PREFIX")
TERM_GRACE = 2.0
_KILL_PATIENCE = 10.0


class Process(NamedTuple):
    pid: int
    started: str

    @classmethod
    def of(cls, pid: int) -> "Process":
        return cls(pid, _start_time(pid) or "gone")

    def is_alive(self) -> bool:
        return _start_time(self.pid) == self.started

    def send(self, number: signal.Signals) -> None:
        if self.is_alive():
            with suppress(ProcessLookupError, PermissionError):
                os.kill(self.pid, number)


@cache
def _boot_id() -> str:
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text()[:8]
    return ""


def _start_time(pid: int) -> str | None:
    if sys.platform == "linux":
        # Ticks since boot: psutil's create_time moves when the clock is set.
        try:
            with open(f"/proc/{pid}/stat", "rb") as file:
                fields = file.read().rpartition(b")")[2].split()
        except OSError:
            return None
        return f"{_boot_id()}:{int(fields[19])}" if fields and fields[0] not in b"ZX" else None
    import psutil

    try:
        process = psutil.Process(pid)
        if process.status() == psutil.STATUS_ZOMBIE:
            return None
        # The kernel's figure never changes, but since 7.1 psutil shifts it by each clock step that
        # it has lived through. It keeps the plain one only for its own use.
        with suppress(AttributeError, TypeError):
            return f"{process._proc.create_time(monotonic=True):.2f}"
        return f"{process.create_time():.2f}"
    except psutil.Error:
        return None


def new_token() -> str:
    return os.urandom(6).hex()


def token_under(owner: str) -> str:
    """For a job that must not outlive its run: after a crash, the next run finds it by `owner`."""
    return f"{owner}-{new_token()}"


def token_for(*names: object) -> str:
    """A token that a later process can work out again."""
    import hashlib

    return hashlib.sha256(ascii(names).encode()).hexdigest()[:12]


def descendants(pid: int) -> set[Process]:
    import psutil

    try:
        return {Process.of(child.pid) for child in psutil.Process(pid).children(recursive=True)}
    except psutil.Error:
        return set()


def owned_by(token: str, known: Iterable[Process] = ()) -> set[Process]:
    """The live processes whose owner starts with `token` or that are `known`, with all their
    descendants.
    """
    import psutil

    found = {process for process in known if process.is_alive()}
    for candidate in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if candidate.pid != os.getpid() and candidate.environ().get(OWNER, "").startswith(
                token
            ):
                found.add(Process.of(candidate.pid))
    return found.union(*(descendants(process.pid) for process in found))


def end_all(
    find: Callable[[], set[Process]], pause: Callable[[float], object] = time.sleep
) -> None:
    """SIGTERM, then SIGKILL, until `find` turns up nothing.

    It is asked again because children fork.
    """
    began = time.monotonic()
    seen: set[Process] = set()
    while alive := {process for process in find() | seen if process.is_alive()}:
        waited = time.monotonic() - began
        if waited > _KILL_PATIENCE:
            return  # stuck in the kernel, or another user's: no signal will do more
        for process in alive if waited > TERM_GRACE else alive - seen:
            process.send(signal.SIGKILL if waited > TERM_GRACE else signal.SIGTERM)
        seen = alive
        pause(0.02)


def python_command(module: str) -> list[str]:
    """Runs `main()` of a module of this very package, whatever `conductor/` folder lies nearby."""
    home = str(Path(__file__).parent.parent)
    load = f"import sys; sys.path.insert(0, {home!r}); import conductor; del sys.path[0]"
    return [sys.executable, "-P", "-c", f"{load}; from {module} import main; main()"]
