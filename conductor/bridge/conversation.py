"""One prompt, from the handshake to the end of the turn."""

import asyncio
import json
import shlex
import signal
from contextlib import suppress
from typing import cast

import acp
from acp import schema
from pydantic import ValidationError

from conductor import __version__
from conductor.agents.acp_events import Broke, Counted, Ending, Errored, Noted, Orders, Stopped
from conductor.bridge.client import Client
from conductor.bridge.output import emit
from conductor.bridge.program import Program
from conductor.errors import did_you_mean
from conductor.journal.values import Usage
from conductor.text import one_line, some

_CANCEL_PATIENCE = 1.5
_READ_ONLY_MODES = ("read-only", "ask", "plan")
_MOST_REMINDERS = 3
_REMINDER = (
    "That request was refused by a fixed rule, and nobody is here to change it. "
    "Do not repeat it. Carry on with the task without it."
)


class _Unusable(Exception):
    """A person must mend the agent's settings."""


async def converse(argv: list[str], prompt: str, orders: Orders) -> Ending:
    try:
        program = await Program.start(argv)
    except OSError as error:
        problem = f"`{argv[0]}` could not be started: {error.strerror}. Check that it is installed."
        emit(broke := Broke(problem, needs_person=True))
        return broke
    conversation = _Conversation(program, shlex.join(argv), orders)
    emit(ending := await conversation.hold(prompt))
    await conversation.close()
    return ending


class _Conversation:
    def __init__(self, program: Program, command: str, orders: Orders) -> None:
        self._program = program
        self._command = one_line(command, 200)
        self._orders = orders
        self._client = Client(orders)
        # The SDK answers "no such method" for whatever the client leaves out.
        client = cast(acp.Client, self._client)
        self._agent = acp.connect_to_agent(client, program.input, program.messages)
        self._ways_to_log_in: list[str] = []
        self._session: str | None = None

    async def hold(self, prompt: str) -> Ending:
        """Until it ends, or a signal cancels it."""
        signalled = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, signalled.set)
        work, alarm = asyncio.create_task(self._work(prompt)), asyncio.create_task(signalled.wait())
        await asyncio.wait([work, alarm], return_when=asyncio.FIRST_COMPLETED)
        if not signalled.is_set():
            return work.result()
        self._client.is_cancelled = True
        if self._session:
            with suppress(ConnectionError, TimeoutError):
                async with asyncio.timeout(_CANCEL_PATIENCE):
                    await self._agent.cancel(self._session)
                    await work  # its answer has the tokens
        work.cancel()
        return Stopped("cancelled")  # whatever it answered: some say "end_turn"

    async def close(self) -> None:
        await self._program.close()
        with suppress(ConnectionError, TimeoutError):
            await asyncio.wait_for(self._agent.close(), 0.5)

    async def _work(self, prompt: str) -> Ending:
        try:
            await self._shake_hands()
            self._session = await self._open_session()
            return await self._take_turns(self._session, prompt)
        except _Unusable as problem:
            return Broke(str(problem), needs_person=True)
        except acp.RequestError as error:
            number = error.code if isinstance(error.code, int) else 0
            return Errored(number, self._describe(error), has_session=self._session is not None)
        except ValidationError as error:
            first = error.errors()[0]
            what = one_line(f"{'.'.join(map(str, first['loc']))} = {first['input']!r}", 200)
            return Broke(f"its answer is not valid ACP: {what}", needs_person=not self._session)
        except ConnectionError:
            code = await self._program.exit_code()
            how = "hung up" if code is None else f"ended with exit code {code}"
            message = f"it {how} before its turn was over.{self._program.last_words()}"
            return Broke(message, needs_person=not self._session and (code or 0) > 0)

    def _describe(self, error: acp.RequestError) -> str:
        parts = [str(error), json.dumps(error.data, ensure_ascii=False) if error.data else ""]
        if error.code == acp.RequestError.auth_required().code and self._ways_to_log_in:
            parts.append(f"(to log in: {'; '.join(self._ways_to_log_in)})")
        return one_line(" ".join(parts), 1000)

    async def _shake_hands(self) -> None:
        us = schema.Implementation(name="conductor", version=__version__)
        request = asyncio.create_task(self._agent.initialize(acp.PROTOCOL_VERSION, client_info=us))
        if not await self._program.answers(request):
            request.cancel()
            raise self._not_acp("it did not answer")
        try:
            answer = request.result()
        except ConnectionError:
            code = await self._program.exit_code()
            if code == -signal.SIGKILL:  # that says nothing of what it speaks
                raise
            raise self._not_acp(f"it ended with exit code {code}") from None
        except ValidationError:
            raise self._not_acp("its answer is something else") from None
        except acp.RequestError as error:
            if error.code != acp.RequestError.method_not_found("").code:
                raise
            raise self._not_acp("it does not know `initialize`") from None
        if answer.protocol_version != acp.PROTOCOL_VERSION:
            raise _Unusable(
                f"`{self._command}` speaks version {answer.protocol_version} of ACP, and Conductor "
                f"version {acp.PROTOCOL_VERSION}. Update the older of the two."
            )
        self._ways_to_log_in = [way.description or way.name for way in answer.auth_methods or ()]

    def _not_acp(self, evidence: str) -> _Unusable:
        return _Unusable(
            f"`{self._command}` does not speak the Agent Client Protocol: {evidence}. Give the "
            "`command` that starts its ACP mode, or take out `acp = true`."
            f"{self._program.last_words()}"
        )

    async def _open_session(self) -> str:
        session = await self._agent.new_session(self._orders.folder)
        if self._orders.model:
            await self._choose_model(session, self._orders.model)
        if self._orders.is_read_only:
            await self._choose_read_only_mode(session)
        return session.session_id

    async def _choose_model(self, session: schema.NewSessionResponse, model: str) -> None:
        if not (option := _option(session, "model")):
            raise _Unusable(
                f"it offers no choice of model over ACP, so it cannot be given '{model}'. "
                'Put its own option in `command`, such as "--model", "{model}", or set no model.'
            )
        try:
            await self._agent.set_config_option(option.id, session.session_id, model)
        except acp.RequestError as error:
            if model in (models := _values(option)):
                raise
            raise _Unusable(
                f"it has no model '{model}' ({error}).{did_you_mean(model, models)} "
                f"Choose one of {some(models, 10)}."
            ) from None

    async def _choose_read_only_mode(self, session: schema.NewSessionResponse) -> None:
        """Where it has one. Refusing its requests does not stop an agent that never asks."""
        option = _option(session, "mode")
        modes = [mode.id for mode in session.modes.available_modes] if session.modes else []
        for mode in _READ_ONLY_MODES:
            if option and mode in _values(option):
                await self._agent.set_config_option(option.id, session.session_id, mode)
                return
            if mode in modes:
                await self._agent.set_session_mode(session.session_id, mode)
                return

    async def _take_turns(self, session: str, prompt: str) -> Stopped:
        """Copilot and opencode take a refusal for a person's "stop", and call that `end_turn`."""
        for text in (prompt, *[_REMINDER] * _MOST_REMINDERS):
            if text is _REMINDER:
                emit(Noted("(told to carry on without it)"))
            self._client.has_unanswered_refusal = False
            answer = await self._agent.prompt(
                session, [schema.TextContentBlock(type="text", text=text)]
            )
            if answer.usage:
                emit(Counted(_usage(answer.usage)))
            was_cut_off = self._client.has_unanswered_refusal and not self._client.is_cancelled
            if not (was_cut_off and answer.stop_reason in ("end_turn", "cancelled")):
                return Stopped(answer.stop_reason)
        return Stopped("denied")


def _option(
    session: schema.NewSessionResponse, category: str
) -> schema.SessionConfigOptionSelect | None:
    for option in session.config_options or ():
        is_meant = category in (option.category, option.id)
        if is_meant and isinstance(option, schema.SessionConfigOptionSelect):
            return option
    return None


def _values(option: schema.SessionConfigOptionSelect) -> list[str]:
    values = []
    for entry in option.options:
        members = entry.options if isinstance(entry, schema.SessionConfigSelectGroup) else [entry]
        values += [member.value for member in members]
    return values


def _usage(counts: schema.Usage) -> Usage:
    """Agents differ on whether the input includes cached tokens. The total tells."""
    cached = (counts.cached_read_tokens or 0) + (counts.cached_write_tokens or 0)
    is_apart = counts.total_tokens >= counts.input_tokens + cached + counts.output_tokens
    inputs = counts.input_tokens + (cached if is_apart else 0)
    return Usage(inputs, max(counts.output_tokens, counts.total_tokens - inputs))
