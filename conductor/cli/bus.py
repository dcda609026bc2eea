"""`conductor bus`: a worker's side of the bus.

Agents call it all the time, so it parses with argparse: typer's start-up would double its cost.
"""

import argparse
import json
import os
import re
import sys
from pathlib import Path
from typing import Any, NoReturn

from conductor.bus.client import Client, Reply, caller_of_attempt
from conductor.bus.directory import Bus
from conductor.bus.mailbox import Caller
from conductor.bus.relay import Relay
from conductor.durations import parse_duration
from conductor.errors import ConductorError
from conductor.files import Json
from conductor.journal.entries import (
    Progress,
    Question,
    TaskComplete,
    TaskGivenUp,
    TaskProposed,
    TaskSubmitted,
    WorkerEntry,
)
from conductor.journal.message import MAX_MESSAGE_BYTES, ORCHESTRATOR, USER, to_json
from conductor.journal.values import Verdict
from conductor.lock_names import RESOURCE, normalize
from conductor.project import find_root, find_track
from conductor.states import ExitCode
from conductor.text import printable

_NEEDS_PATIENCE = 15


class Commands:
    """Each public method is a command, and its docstring is its help."""

    def __init__(self, bus: Bus, caller: Caller) -> None:
        self._bus = bus
        self._caller = caller

    def lock(self, paths: list[str], timeout: str) -> Reply:
        """Take all of these locks or none, first come first served."""
        return self._perform("lock", locks=self._lock_names(paths), timeout=parse_duration(timeout))

    def unlock(self, paths: list[str]) -> Reply:
        """Free locks. In a worktree, a path that you changed stays locked until it lands."""
        return self._perform("unlock", locks=self._lock_names(paths))

    def progress(self, percent: str, text: list[str]) -> Reply:
        """Say how far you are. This is also the heartbeat."""
        if (
            not re.fullmatch(r"[0-9]{1,3}(\.[0-9]+)?%?", percent)
            or (number := float(percent.rstrip("%"))) > 100
        ):
            raise ConductorError(f"'{percent}' is not a percentage. Give a number from 0 to 100.")
        return self._say(Progress(self._caller.task_id, round(number), " ".join(text)))

    def check(self, timeout: str) -> Reply:
        """Run the landing's checks on your change so far. Exit 0 if it would land, else 1."""
        self._require_worker(
            "has a change to check. `conductor doctor --deep` runs `verify` on your last commit."
        )
        return self._perform("check", timeout=parse_duration(timeout))

    def complete(self, summary: str, no_change: bool) -> Reply:
        """Claim that the task is done. Make it your last command: you are ended soon after."""
        return self._submit(to_json(TaskSubmitted(self._caller.task_id, summary, no_change)))

    def fail(self, text: str, final: bool) -> Reply:
        """Give up this attempt."""
        verdict = Verdict("fail", text, is_final=final)
        return self._say(TaskGivenUp(self._caller.task_id, text, final), verdict)

    def ask(self, text: str) -> Reply:
        """Park the task until a person answers. The next attempt gets the answer."""
        if not text.strip():
            raise ConductorError("The question is empty. Say what you need to know.")
        return self._say(Question(self._caller.task_id, text), Verdict("ask", text))

    def needs(self, id: str, text: list[str]) -> Reply:
        """Stop, and start again with your work once that task has landed. It costs no retry."""
        self._require_worker("can wait for another. In the plan, write `<!-- depends: ID -->`.")
        verdict = Verdict("needs", " ".join(text), needed=id)
        _require_small(to_json(verdict))
        reply = self._perform("needs", needed=id, text=verdict.text, timeout=_NEEDS_PATIENCE)
        if reply.code == ExitCode.ERROR:
            raise ConductorError(reply.note)
        self._bus.mailbox(self._caller.worker_id).set_verdict(verdict)
        return Reply(note=f"This task starts again once {id} has landed. End your turn now.")

    def propose(self, title: str, details: str) -> Reply:
        """Suggest a task. Nothing runs until a person adds it to the plan."""
        self._require_worker("proposes tasks. Write yours into the plan.")
        if not title.strip():
            raise ConductorError("The title is empty. Say in a line what should be done.")
        return self._say(TaskProposed(self._caller.task_id, title, details))

    def post(self, type: str, payload: str) -> Reply:
        """Append a message to the journal, and print its id."""
        if not re.fullmatch(r"[\w.:-]{1,100}", type):
            raise ConductorError(
                f"'{type[:100]}' is not a message type. Use letters, digits and underscores."
            )
        try:
            value = json.loads(sys.stdin.read() if payload == "-" else payload)
            json.dumps(value, allow_nan=False)
        except (ValueError, RecursionError) as error:
            raise ConductorError(
                f"The payload is not valid JSON ({error}). Give an object: '{{\"n\": 1}}'"
            ) from None
        if not isinstance(value, dict):
            raise ConductorError("The payload must be a JSON object, such as '{\"n\": 1}'.")
        if type in (TaskComplete.TYPE, TaskSubmitted.TYPE):  # only Conductor can say "done"
            return self._submit({"summary": "", **value})
        _require_small(value)
        return self._perform("post", type=type, payload=value)

    def read(self, type: str | None, since: str | None) -> Reply:
        """Print messages as JSON lines."""
        return self._perform("read", type=type, since=since)

    def wait(self, pattern: str, timeout: str) -> Reply:
        """Wait for an event file, and print it."""
        return self._perform("wait", pattern=pattern, timeout=parse_duration(timeout))

    def _require_worker(self, what: str) -> None:
        if not self._caller.is_attempt:
            raise ConductorError(f"Only a task's worker {what}")

    def _submit(self, payload: Json) -> Reply:
        verdict = Verdict("complete", str(payload["summary"]), payload.get("no_change") is True)
        return self._report(TaskSubmitted.TYPE, payload, verdict)

    def _say(self, entry: WorkerEntry, verdict: Verdict | None = None) -> Reply:
        return self._report(entry.TYPE, to_json(entry), verdict)

    def _report(self, type: str, payload: Json, verdict: Verdict | None) -> Reply:
        _require_small(payload)
        reply = self._perform("post", type=type, payload=payload)
        if verdict and self._caller.is_attempt:
            self._bus.mailbox(self._caller.worker_id).set_verdict(verdict)
        # An orchestrator that is down (exit 1) is no fault of the worker's: the supervisor has the
        # news.
        return Reply(0 if reply.code == 1 else reply.code, note=reply.note)

    def _perform(self, action: str, **arguments: Any) -> Reply:
        bus, caller = self._bus, self._caller
        channel = Relay(bus.mailbox(caller.worker_id)) if caller.is_remote else Client(bus, caller)
        return channel.perform(action, arguments)

    def _lock_names(self, paths: list[str]) -> list[str]:
        """Relative paths start at the current folder, as for any command."""
        here, folder = Path.cwd(), Path(self._caller.folder).resolve()
        below = here.relative_to(folder).parts if here.is_relative_to(folder) else ()
        roots = [str(folder), *filter(None, [os.environ.get("CONDUCTOR_PROJECT")])]
        placed = (
            path if path.lower().startswith(RESOURCE) or not path else os.path.join(*below, path)
            for path in paths
        )
        return list(dict.fromkeys(normalize(path, *roots) for path in placed))


def _require_small(payload: Json) -> None:
    if len(json.dumps(payload, ensure_ascii=False).encode(errors="replace")) > MAX_MESSAGE_BYTES:
        raise ConductorError(
            "The message is over the limit of 1 MB. Write it to a file and send the path."
        )


_PATHS = {
    "paths": {"nargs": "+", "metavar": "PATH", "help": "a path, folder, glob or resource:NAME"}
}
_TIMEOUT = {
    "--timeout": {"default": "5m", "metavar": "D", "help": "exit 1 after this (default: 5m)"}
}
_ARGUMENTS: dict[str, dict[str, Any]] = {
    "lock": _PATHS | _TIMEOUT,
    "unlock": _PATHS,
    "progress": {
        "percent": {"metavar": "PCT", "help": "from 0 to 100"},
        "text": {"nargs": "*", "help": "what you are doing"},
    },
    "check": {
        "--timeout": {
            "default": "5m",
            "metavar": "D",
            "help": "exit 124 after this; the same call then waits on (default: 5m)",
        }
    },
    "complete": {
        "--summary": {"default": "", "metavar": "TEXT", "help": "what later tasks should know"},
        "--no-change": {"action": "store_true", "help": "nothing needed changing"},
    },
    "fail": {
        "text": {"help": "why"},
        "--final": {"action": "store_true", "help": "another attempt cannot help"},
    },
    "ask": {"text": {"help": "the question"}},
    "needs": {
        "id": {"metavar": "ID", "help": "a task of the plan"},
        "text": {"nargs": "*", "help": "what you need of it"},
    },
    "propose": {
        "title": {"metavar": "TITLE", "help": "what should be done"},
        "--details": {"default": "", "metavar": "TEXT", "help": "why, and where"},
    },
    "post": {
        "type": {"help": "any name, such as SCHEMA_READY"},
        "payload": {"nargs": "?", "default": "{}", "help": "a JSON object; - is stdin"},
    },
    "read": {
        "--type": {"help": "only this type"},
        "--since": {"metavar": "ID", "help": "only what came after it"},
    },
    "wait": {"pattern": {"help": "an event file's name, such as 'TASK_COMPLETE_1.*'"}} | _TIMEOUT,
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ConductorError(f"{message}. See `{self.prog} --help`.")


def _parse(arguments: list[str]) -> tuple[argparse.Namespace, Json]:
    """Who calls which command, and the command's own arguments.

    The common options may stand anywhere.
    """
    common = _Parser(prog="conductor bus", add_help=False, allow_abbrev=False)
    common.add_argument("--track", help="outside a worker: whose bus")
    common.add_argument("--worker", metavar="NAME", help="outside a worker: who you are")
    common.add_argument("--json", action="store_true", help="print one JSON value")
    options, rest = common.parse_known_args(arguments)
    parser = _Parser(
        prog="conductor bus",
        description="Locks, progress and messages for workers.",
        parents=[common],
    )
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    # Building a command's parser takes longer than most commands, so only the help builds all.
    for name in rest[:1] if rest and rest[0] in _ARGUMENTS else _ARGUMENTS:
        help = getattr(Commands, name).__doc__
        command = commands.add_parser(name, help=help, description=help, parents=[common])
        for argument, settings in _ARGUMENTS[name].items():
            command.add_argument(argument, **settings)
    given = vars(parser.parse_args(rest))
    options.command = given["command"]
    return options, {name: value for name, value in given.items() if name not in vars(options)}


def _identify(track: str | None, worker: str | None, only_reads: bool) -> tuple[Bus, Caller]:
    own_bus, own_id = os.environ.get("CONDUCTOR_BUS"), os.environ.get("CONDUCTOR_WORKER_ID", "")
    if own_bus and track in (None, os.environ.get("CONDUCTOR_TRACK")):
        bus = Bus(Path(own_bus))
        if worker in (None, own_id) and re.match(r"w\d+-", own_id):
            return bus, caller_of_attempt(bus, own_id)
    elif track:
        bus = Bus(find_track(track).bus)
    else:
        raise ConductorError(
            "This is not inside a worker. Say which bus and who you are: --track T --worker NAME"
        )
    name = worker or own_id
    if only_reads:
        bus.journal.check_format()
    elif not name or name in (ORCHESTRATOR, USER):
        raise ConductorError(
            f"Outside a worker, say who you are: --worker NAME (any but {ORCHESTRATOR} and {USER})."
        )
    else:
        bus.open()
    return bus, Caller(name, os.environ.get("CONDUCTOR_TASK_ID"), folder=str(find_root()))


def run(arguments: list[str]) -> int:
    options, own = _parse(arguments)
    commands = Commands(
        *_identify(options.track, options.worker, options.command in ("read", "wait"))
    )
    code, output, note = getattr(commands, options.command)(**own)
    if note:
        print(printable(note), file=sys.stderr)
    if not options.json:
        sys.stdout.write(output)
    elif options.command == "check" and output:
        print(json.dumps({"ok": not code, "output": output}))
    elif code:
        print(json.dumps({"error": note}))
    elif options.command == "read":
        print(f"[{','.join(output.splitlines())}]")
    else:
        print(
            output.strip()
            if options.command == "wait"
            else json.dumps({"ok": True, "id": output.strip() or None})
        )
    return int(code)
