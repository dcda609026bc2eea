"""`conductor batch`: a model's tool calls as one durable batch."""

import asyncio
import shutil
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from typing import Any

from conductor.config import Settings, ToolSettings
from conductor.durable.batch import refuse_duplicates
from conductor.durable.calls import Call, Outcome, Refused
from conductor.durable.context import DurableContext
from conductor.durable.endings import pending
from conductor.durable.history import History, Standing, Wish
from conductor.durable.providers.requests import Request
from conductor.durable.repeats import repeat
from conductor.durable.servers import Server, ServerTool, connect, stranded
from conductor.durable.tools import DEFAULT_TIMEOUT, Tool
from conductor.durable.values import digest_of
from conductor.errors import ConductorError, did_you_mean
from conductor.files import Json
from conductor.processes import token_for

_BACKSTOP = 5.0  # beyond a tool's own timeout, for a server that answers a byte at a time


class ToolBatch:
    def __init__(self, settings: Settings, root: Path, history: History) -> None:
        self._settings = settings
        self._root = root
        self._history = history
        self._served: dict[str, ServerTool] = {}
        self._down: dict[str, Server] = {}
        self._tools: list[Tool] = []

    async def run(self, requests: list[Request], turn: str | None, width: int) -> list[Json]:
        refuse_duplicates(request.id for request in requests)
        requests = list(map(self._qualified, requests))
        async with AsyncExitStack() as stack:
            if self._settings.mcp and any(
                r.name not in self._settings.tools and not r.problem for r in requests
            ):
                self._served, self._down = await connect(self._settings.mcp, self._root, stack)
            wishes = list(map(self._wish, requests))
            with self._history.opening(wishes, turn) as (folder, standings):
                context = stack.enter_context(DurableContext(folder, max_parallelism=width))
            calls = list(map(self._call, requests, standings))
            try:
                outcomes = await context.durable_execute_all_async(calls)
            except BaseException:
                for tool in self._tools:
                    tool.stop()
                raise
        return list(map(_result, requests, calls, standings, outcomes))

    def _qualified(self, request: Request) -> Request:
        name = f"{request.namespace}__{request.name}"
        is_known = name in self._settings.tools or request.namespace in self._settings.mcp
        return request._replace(name=name) if request.namespace and is_known else request

    def _served_as(self, name: str) -> ServerTool | None:
        return None if name in self._settings.tools else self._served.get(name)

    def _settings_of(self, name: str) -> ToolSettings | None:
        served = self._served_as(name)
        return served.settings if served else self._settings.tools.get(name)

    def _wish(self, request: Request) -> Wish:
        served, settings = self._served_as(request.name), self._settings_of(request.name)
        others = [name for name in self._served if served and self._served_as(name) is served]
        # As the context digests the arguments of a `Call`.
        digests = [digest_of([name, request.arguments], {}) for name in (request.name, *others)]
        return Wish(request.id, digests[0], digests, bool(settings and settings.reconcile))

    def _call(self, request: Request, standing: Standing) -> Call:
        arguments = (request.name, request.arguments)
        if success := standing.success:
            return Call(request.id, lambda *_: success.value, arguments)
        try:
            action, timeout = self._action(request, standing)
        except ConductorError as error:  # not recorded, so it runs once mended
            return Call(request.id, Refused(str(error)), arguments)
        return Call(request.id, lambda *_: action(), arguments, timeout=timeout)

    def _action(self, request: Request, standing: Standing) -> tuple[Callable[[], Any], float]:
        if request.problem:
            raise ConductorError(request.problem)
        served, settings = self._served_as(request.name), self._settings_of(request.name)
        if served and standing.may_have_acted and request.name == served.name:
            self._require_earlier_servers(served)
        if not settings and standing.may_have_acted:
            served = stranded(request.name, self._down)
            settings = served.settings if served else None
        if not settings:
            problems = [str(server.problem) for server in self._down.values()]
            known = [*self._settings.tools, *self._served]
            remedy = did_you_mean(request.name, known) or " Add it to conductor.toml."
            raise ConductorError(" ".join([f"Unknown tool '{request.name}'.{remedy}", *problems]))
        if settings.command and not _is_runnable(settings, self._root):
            raise ConductorError(
                f"The program '{settings.command[0]}' was not found. Install it, or mend [tools]."
            )
        owner = token_for(self._history.state, standing.key, (request.name, request.arguments))
        name = served.name if served else request.name
        tool = Tool(name, settings, self._root, standing.key, owner)
        self._tools.append(tool)
        loop = asyncio.get_running_loop()

        def act() -> Any:
            if not served:
                return tool.call(request.arguments)
            call = served.call(request.arguments, standing.key)
            return asyncio.run_coroutine_threadsafe(call, loop).result()

        def take_up() -> Any:
            tool.end()  # the first try must not act after it has been found not to have
            reconcile = partial(tool.reconcile, request.arguments)
            return repeat(act, reconcile if settings.reconcile else None)

        timeout = (settings.timeout or DEFAULT_TIMEOUT) * (2 if settings.reconcile else 1)
        return take_up if standing.may_have_acted else act, timeout + _BACKSTOP

    def _require_earlier_servers(self, served: ServerTool) -> None:
        """A bare name goes to the first server that has it, which may be one that is down now."""
        for label, settings in self._settings.mcp.items():
            if settings is served.server.settings:
                return
            if label in self._down:
                raise ConductorError(f"{self._down[label].problem} This call may have gone to it.")


def _result(request: Request, call: Call, standing: Standing, outcome: Outcome) -> Json:
    is_settled = outcome.pending or outcome.replayed
    if isinstance(call.function, Refused) and standing.may_have_acted and not is_settled:
        outcome = pending(request.id, call.function.reason)
    return {
        "id": request.id,
        "name": request.name,
        "ok": outcome.ok,
        "result": outcome.value,
        "error": outcome.error,
        "replayed": outcome.replayed or standing.success is not None,
        **({"pending": True} if outcome.pending else {}),
    }


def _is_runnable(tool: ToolSettings, root: Path) -> bool:
    program = tool.command[0]
    return bool(
        shutil.which(root / program if "/" in program else program, path=tool.env.get("PATH"))
    )
