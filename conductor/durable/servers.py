"""Tools of MCP servers, through the official SDK."""

import asyncio
from collections.abc import Mapping
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any, NamedTuple

from conductor.config import ServerSettings
from conductor.durable.calls import OutcomeUnknown
from conductor.durable.tools import DEFAULT_TIMEOUT, ToolFailed, parse_result
from conductor.errors import ConductorError

_START_TIMEOUT = 60
_CONNECTION_CLOSED = -32000


class ServerTool(NamedTuple):
    client: Any
    name: str
    timeout: float

    async def call(self, arguments: Any) -> Any:
        from mcp.shared.exceptions import MCPError

        try:
            result = await self.client.call_tool(self.name, arguments)
        except MCPError as error:
            if error.code == _CONNECTION_CLOSED:
                raise OutcomeUnknown("The MCP server went away before it answered") from None
            raise ToolFailed(str(error)) from None
        texts = [block.text for block in result.content if block.type == "text"]
        if result.is_error:
            raise ToolFailed("\n".join(texts))
        if (structured := result.structured_content) is not None:
            # The SDK wraps a value that is no object.
            return (
                structured["result"]
                if isinstance(structured, dict) and list(structured) == ["result"]
                else structured
            )
        if len(texts) == len(result.content):
            return parse_result("\n".join(texts))
        return [
            block.model_dump(mode="json", by_alias=True, exclude_none=True)
            for block in result.content
        ]


async def connect(
    servers: Mapping[str, ServerSettings], folder: Path, stack: AsyncExitStack
) -> tuple[dict[str, ServerTool], list[str]]:
    """The tools by each name that they answer to, and what went wrong with any server."""
    try:
        from mcp import Client, StdioServerParameters
    except ImportError:
        raise ConductorError(
            "[mcp] servers need the MCP SDK. Install Conductor with its extra: "
            "conductor-dispatch[mcp]"
        ) from None
    tools: dict[str, ServerTool] = {}
    problems = []
    for name, server in servers.items():
        program, *arguments = server.command or ("",)
        target = server.url or StdioServerParameters(
            command=program, args=[*arguments, *server.args], env=dict(server.env), cwd=folder
        )
        try:
            async with asyncio.timeout(_START_TIMEOUT):
                client = await stack.enter_async_context(Client(target))
                pages = [await client.list_tools()]
                while cursor := pages[-1].next_cursor:
                    pages.append(await client.list_tools(cursor=cursor))
        except Exception as error:  # the SDK raises groups of its transports' own errors
            cause = error
            while isinstance(cause, ExceptionGroup):
                cause = cause.exceptions[0]
            problems.append(f"The MCP server '{name}' did not start: {cause or 'it timed out'}.")
            continue
        for tool in (tool for page in pages for tool in page.tools):
            for spelling in (tool.name, f"{name}__{tool.name}", f"mcp__{name}__{tool.name}"):
                tools.setdefault(
                    spelling, ServerTool(client, tool.name, server.timeout or DEFAULT_TIMEOUT)
                )
    return tools, problems
