"""The orchestrator's line to one Dask worker."""

import asyncio
import time
from collections.abc import Awaitable
from typing import Any

from distributed import Client

from conductor import __version__
from conductor.errors import ConductorError
from conductor.hosts.dask_side import serve
from conductor.hosts.interface import HostLost
from conductor.waiting import off_loop
from conductor.workspace import bundles
from conductor.workspace.git import Git

# Sent as source: a host with another Python or Conductor could not load a pickled function.
_FACTS = """{
    "host": __import__("socket").gethostname(),
    "version": getattr(
        __import__("importlib.util").util.find_spec("conductor") and __import__("conductor"),
        "__version__",
        None,
    ),
    "missing": [name for name in %r if not __import__("shutil").which(name)],
}"""


class Connection:
    """Carries calls to one host, and notices when it stops answering."""

    def __init__(self, client: Client, address: str, track_key: str, patience: float) -> None:
        self.address = address
        self.name = address
        self.threads = 1
        self.busy = 0
        self._client = client
        self._track_key = track_key
        self._patience = patience
        self._lost: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._sending = asyncio.Lock()
        self._watcher = asyncio.ensure_future(self._watch())

    @property
    def is_lost(self) -> bool:
        return self._lost.done()

    def lose(self) -> None:
        """From now on nothing that this host says is believed."""
        if not self.is_lost:
            self._lost.set_result(None)
            self._watcher.cancel()

    async def _watch(self) -> None:
        try:
            while True:
                ping = asyncio.ensure_future(self._run(time.time))
                ping.add_done_callback(_mark_seen)
                # Counted in short waits, so that a pause of this process is not held against the
                # host.
                for _ in range(max(round(self._patience / 0.25), 1)):
                    await asyncio.wait([ping], timeout=0.25)
                if not ping.done() or ping.exception():
                    return
                await asyncio.sleep(1)
        finally:
            self.lose()

    async def unless_lost(self, work: Awaitable[Any]) -> Any:
        call = asyncio.ensure_future(work)
        call.add_done_callback(_mark_seen)
        try:
            await asyncio.wait([call, self._lost], return_when=asyncio.FIRST_COMPLETED)
        finally:
            call.cancel()
        if self.is_lost:
            raise HostLost(f"The host {self.name} died or was cut off.")
        return call.result()

    async def _run(self, function: Any, *args: Any) -> Any:
        async def ask() -> Any:
            try:
                return (await self._client.run(function, *args, workers=[self.address]))[
                    self.address
                ]
            except (OSError, KeyError):
                self.lose()

        return await self.unless_lost(ask())

    async def call(self, method: str, *args: Any) -> Any:
        value, error = await self._run(serve, self._track_key, method, *args)
        if error:
            raise error
        return value

    async def require_fit(self, label: str, programs: list[str]) -> None:
        facts = await self._run(eval, _FACTS % (["git", *programs],), {})
        port = self.address.rpartition(":")[2]
        self.name = (
            f"{facts['host']}:{port}" if label == self.address else f"{label}@{facts['host']}"
        )
        where = f"The host {self.name} ({self.address})"
        if facts["version"] != __version__:
            has = f"Conductor {facts['version']}" if facts["version"] else "no Conductor"
            raise ConductorError(
                f"{where} has {has}. Install conductor-dispatch {__version__} beside its Dask "
                "worker."
            )
        if facts["missing"]:
            raise ConductorError(
                f"{where} has no {' and no '.join(facts['missing'])} on its Dask worker's PATH. "
                "Install it there."
            )

    async def send(self, git: Git, commit: str) -> None:
        async with self._sending:
            if (has := await self.call("lacks", commit)) is not None:
                await self.call(
                    "receive", commit, await off_loop(bundles.make_bundle, git, commit, has)
                )


def _mark_seen(future: "asyncio.Future[Any]") -> None:
    if not future.cancelled():
        future.exception()
