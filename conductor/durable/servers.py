"""Tools of MCP servers, through the official SDK."""

import asyncio
import json
import logging
from collections.abc import Mapping
from contextlib import AsyncExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from conductor.config import ServerSettings, ToolSettings
from conductor.durable.calls import OutcomeUnknown, ToolFailed, TurnedAway
from conductor.durable.endpoints import KEY_HEADER, as_header, refusal
from conductor.durable.headers import Headers
from conductor.durable.tools import DEFAULT_TIMEOUT, parse_result, timed_out
from conductor.errors import ConductorError, did_you_mean

_START_TIMEOUT = 60
_KEY_IN_META = "conductor/idempotency-key"
# Closed, timed out, an unhandled exception and an internal error; then the two codes that the SDK
# gives to an answer that it cannot read.
_OPEN_CODES = (-32000, -32001, 0, -32603, -32600, -32700)


class Server:
    """A connection in a task of its own, since a transport that breaks cancels its task."""

    def __init__(self, settings: ServerSettings, folder: Path) -> None:
        self.settings = settings
        self.problem: str | None = None  # why it did not start
        self._folder = folder
        self._headers = Headers({})
        self._client: Any = None
        self._statuses: dict[str, int] = {}  # by key; the SDK does not pass them on
        self._is_over = asyncio.Event()

    async def start(self, stack: AsyncExitStack) -> list[str]:
        """The names of its tools. Raises ConductorError."""
        self._headers = Headers(self.settings.headers)
        names: asyncio.Future[list[str]] = asyncio.get_running_loop().create_future()
        self._task = asyncio.create_task(self._hold(names))
        stack.push_async_callback(self._stop)
        either: list[asyncio.Future[Any]] = [names, self._task]
        await asyncio.wait(either, timeout=_START_TIMEOUT, return_when=asyncio.FIRST_COMPLETED)
        if names.done():
            return names.result()
        reason = self._task.result() if self._task.done() else "it timed out"
        status = self._statuses.get("", 0)
        raise ConductorError(f"HTTP {status}: {reason}" if status >= 300 else reason)

    async def _stop(self) -> None:
        self._is_over.set()
        if self._client is None:
            self._task.cancel()
        await asyncio.wait([self._task])

    async def _hold(self, names: asyncio.Future[list[str]]) -> str:
        """Returns why the connection ended."""
        from mcp import Client

        try:
            async with AsyncExitStack() as stack:
                # A result that misses its schema is still the result of a call that acted.
                client = Client(await self._transport(stack), validate_tool_results=False)
                await stack.enter_async_context(client)
                pages = [await client.list_tools()]
                while cursor := pages[-1].next_cursor:
                    pages.append(await client.list_tools(cursor=cursor))
                self._client = client
                names.set_result([tool.name for page in pages for tool in page.tools])
                await self._is_over.wait()
        except Exception as error:
            return self._explain(error)
        return "it closed the connection"

    async def _transport(self, stack: AsyncExitStack) -> Any:
        import httpx2
        from mcp import StdioServerParameters
        from mcp.client.streamable_http import streamable_http_client

        settings = self.settings
        if not settings.url:
            program, *arguments = (*settings.command, *settings.args)
            return StdioServerParameters(
                command=program, args=arguments, env=dict(settings.env), cwd=self._folder
            )
        http = httpx2.AsyncClient(
            headers=self._headers.values,
            timeout=httpx2.Timeout(_START_TIMEOUT, read=None),  # a call has its own
            event_hooks={"request": [_add_key], "response": [self._note_status]},
        )
        return streamable_http_client(
            settings.url,
            http_client=await stack.enter_async_context(http),
            max_sse_event_size=None,  # an image is one event
            keep_open_on_network_error=True,
        )

    async def _note_status(self, response: Any) -> None:
        if response.request.method == "POST":
            self._statuses[response.request.headers.get(KEY_HEADER, "")] = response.status_code

    def _explain(self, error: BaseException) -> str:
        while isinstance(error, ExceptionGroup):  # of the transports' own errors
            error = error.exceptions[0]
        return str(self._headers.hide(str(error) or type(error).__name__))

    async def call(self, tool: str, arguments: Any, key: str) -> Any:
        from mcp.shared.exceptions import MCPError

        if self.problem:
            raise TurnedAway(self.problem)
        timeout = self.settings.timeout or DEFAULT_TIMEOUT
        try:
            async with asyncio.timeout(timeout):
                result = await self._client.call_tool(tool, arguments, meta={_KEY_IN_META: key})
        except TimeoutError:
            raise timed_out(timeout) from None
        except MCPError as error:
            raise self._failure(error, self._statuses.get(as_header(key), 0)) from None
        except Exception as error:
            raise OutcomeUnknown(f"No usable answer came: {self._explain(error)}") from None
        blocks = [
            block.model_dump(mode="json", by_alias=True, exclude_none=True)
            for block in result.content
        ]
        hide = self._headers.hide
        return _value(hide(blocks), hide(result.structured_content), result.is_error)

    def _failure(self, error: Any, status: int) -> Exception:
        from mcp.shared.exceptions import ConnectionClosedError, SessionNotFoundError

        if isinstance(error, ConnectionClosedError | SessionNotFoundError):
            return OutcomeUnknown("The MCP server went away before it answered")
        data = self._headers.hide(error.data)
        details = "" if data in (None, "") else f": {json.dumps(data, ensure_ascii=False)}"
        text = f"{self._explain(error)} (MCP error {error.code}{details})"
        if status >= 300:
            return refusal(status, text)
        return OutcomeUnknown(text) if error.code in _OPEN_CODES else ToolFailed(text)


async def _add_key(request: Any) -> None:
    if request.method == "POST":
        parameters = json.loads(await request.aread()).get("params") or {}
        if key := (parameters.get("_meta") or {}).get(_KEY_IN_META):
            request.headers[KEY_HEADER] = as_header(key)


def _value(blocks: list[dict[str, Any]], structured: Any, is_error: bool) -> Any:
    text = "\n".join(block["text"] for block in blocks if block["type"] == "text")
    # The SDK wraps a value that is no object.
    is_wrapped = isinstance(structured, dict) and list(structured) == ["result"]
    value = structured["result"] if is_wrapped else structured
    if any(block["type"] != "text" for block in blocks):
        if structured is not None and value not in (text, parse_result(text), blocks):
            blocks.append({"type": "text", "text": json.dumps(value, ensure_ascii=False)})
        value = blocks
    elif structured is None and not is_error:
        value = parse_result(text)
    if is_error:
        raise ToolFailed(text or "The tool reported an error.", value=value)
    return value


class ServerTool(NamedTuple):
    server: Server
    name: str

    async def call(self, arguments: Any, key: str) -> Any:
        return await self.server.call(self.name, arguments, key)

    @property
    def settings(self) -> ToolSettings:
        """What its reconciler needs."""
        server = self.server.settings
        reconcile = server.reconcile
        return ToolSettings(
            reconcile=reconcile.get(self.name) if isinstance(reconcile, Mapping) else reconcile,
            timeout=server.timeout,
            env=server.env,
            headers=server.headers,
        )


async def connect(
    servers: Mapping[str, ServerSettings], folder: Path, stack: AsyncExitStack
) -> tuple[dict[str, ServerTool], dict[str, Server]]:
    """The tools by each name that they answer to, and the servers that did not start."""
    if not find_spec("mcp"):
        raise ConductorError(
            "[mcp] servers need the MCP SDK. Install Conductor with its extra: "
            "conductor-dispatch[mcp]"
        )
    # It logs tracebacks, which may quote a header, for faults that reach the results anyway.
    for logger in ("mcp", "client"):
        logging.getLogger(logger).addHandler(logging.NullHandler())
    tools: dict[str, ServerTool] = {}
    down = {}
    for name, settings in servers.items():
        server = Server(settings, folder)
        try:
            names = await server.start(stack)
        except ConductorError as error:
            server.problem = f"The MCP server '{name}' did not start: {str(error).rstrip('.')}."
            down[name] = server
            continue
        for wanted in settings.reconcile if isinstance(settings.reconcile, Mapping) else ():
            if wanted not in names:
                remedy = did_you_mean(wanted, names) or " Remove it."
                raise ConductorError(f"[mcp.{name}] reconcile: it has no tool '{wanted}'.{remedy}")
        for tool in (ServerTool(server, tool) for tool in names):
            for spelling in (tool.name, f"{name}__{tool.name}", f"mcp__{name}__{tool.name}"):
                tools.setdefault(spelling, tool)
    return tools, down


def stranded(name: str, down: Mapping[str, Server]) -> ServerTool | None:
    """The tool of a pending call whose server is down, so that its reconciler can be asked."""
    for label, server in down.items():
        for prefix in (f"mcp__{label}__", f"{label}__"):
            if name.startswith(prefix):
                return ServerTool(server, name.removeprefix(prefix))
    return ServerTool(next(iter(down.values())), name) if len(down) == 1 else None
