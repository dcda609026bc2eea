"""`conductor batch`: a model's tool calls as one durable batch."""

import shutil
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from typing import Any

from conductor.config import Settings, ToolSettings
from conductor.durable.attempts import EarlierAttempts
from conductor.durable.calls import Call, NotExecuted, Refused, digest_of
from conductor.durable.context import DurableContext
from conductor.durable.records import Record
from conductor.durable.requests import Request
from conductor.durable.servers import ServerTool, connect
from conductor.durable.tools import DEFAULT_TIMEOUT, Tool
from conductor.errors import did_you_mean
from conductor.files import Json
from conductor.processes import token_for

_BACKSTOP = 5.0  # beyond a tool's own timeout, for a server that answers a byte at a time


class ToolBatch:
    def __init__(self, settings: Settings, root: Path, state: Path, worker_id: str | None) -> None:
        self._settings = settings
        self._root = root
        self._state = state.absolute()
        self._worker_id = worker_id
        self._served: dict[str, ServerTool] = {}
        self._problems: list[str] = []
        self._tools: list[Tool] = []

    async def run(self, requests: list[Request], width: int) -> list[Json]:
        name = digest_of(self._worker_id, [request.id for request in requests])
        async with AsyncExitStack() as stack:
            if self._settings.mcp and any(
                r.name not in self._settings.tools and not r.problem for r in requests
            ):
                self._served, self._problems = await connect(self._settings.mcp, self._root, stack)
            earlier = (
                EarlierAttempts(self._state, self._worker_id, name) if self._worker_id else None
            )
            found: dict[str, Record | None] = dict.fromkeys(request.id for request in requests)
            for request in requests:
                if earlier and not request.problem:
                    found[request.id] = earlier.next_occurrence(
                        digest_of([request.name, request.arguments], {})
                    )
            context = await stack.enter_async_context(
                DurableContext(self._state / name, max_parallelism=width)
            )
            try:
                outcomes = await context.durable_execute_all_async(
                    self._call(r, found[r.id]) for r in requests
                )
            except BaseException:
                for tool in self._tools:
                    tool.end()
                raise
        return [
            {
                "id": request.id,
                "name": request.name,
                "ok": outcome.ok,
                "result": outcome.value,
                "error": outcome.error,
                "replayed": outcome.replayed
                or bool((record := found[request.id]) and record.outcome),
            }
            for request, outcome in zip(requests, outcomes, strict=True)
        ]

    def _call(self, request: Request, earlier: Record | None) -> Call:
        def call(action: Callable[[], Any], **options: Any) -> Call:
            function = action if isinstance(action, Refused) else lambda *_: action()
            return Call(request.id, function, (request.name, request.arguments), **options)

        if earlier and (outcome := earlier.outcome):
            return call(lambda: outcome.value)
        if request.problem:
            return call(Refused(request.problem))
        if settings := self._settings.tools.get(request.name):
            if settings.command and not _is_runnable(
                settings, self._root
            ):  # not recorded, so it runs once mended
                return call(
                    Refused(
                        f"The program '{settings.command[0]}' was not found. "
                        "Install it, or mend [tools]."
                    )
                )
            # A call that an earlier attempt left pending keeps that attempt's id: it is the
            # idempotency key.
            call_id = earlier.id if earlier else request.id
            tool = Tool(
                settings, self._root, call_id, token_for(self._state, call_id, request[1:3])
            )
            self._tools.append(tool)
            act, reconcile = (
                partial(tool.call, request.arguments),
                partial(tool.reconcile, request.arguments),
            )
            timeout = (settings.timeout or DEFAULT_TIMEOUT) * (
                2 if settings.reconcile else 1
            ) + _BACKSTOP
            return call(
                partial(_reconcile_first, reconcile, act) if earlier else act,
                reconciler=reconcile,
                timeout=timeout,
            )
        if served := self._served.get(request.name):
            return call(partial(served.call, request.arguments), timeout=served.timeout)
        remedy = (
            did_you_mean(request.name, [*self._settings.tools, *self._served])
            or " Add it to conductor.toml."
        )
        return call(Refused(" ".join([f"Unknown tool '{request.name}'.{remedy}", *self._problems])))


def _is_runnable(tool: ToolSettings, root: Path) -> bool:
    program = tool.command[0]
    return bool(
        shutil.which(root / program if "/" in program else program, path=tool.env.get("PATH"))
    )


def _reconcile_first(reconcile: Callable[[], Any], act: Callable[[], Any]) -> Any:
    try:
        return reconcile()
    except NotExecuted:
        return act()
