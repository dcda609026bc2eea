"""`conductor bus`: a worker's side of the bus."""

import json
import os
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from conductor.durations import parse_duration
from conductor.errors import ConductorError
from conductor.messages import MAX_MESSAGE_BYTES, ORCHESTRATOR, USER
from conductor.text import printable

if TYPE_CHECKING:
    from conductor.bus.client import Caller
    from conductor.bus.directory import Bus

app = typer.Typer(
    help="Locks, progress and messages for workers. Outside a worker, add --track and --worker.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
Track = Annotated[str | None, typer.Option("--track", metavar="TRACK", help="Outside a worker: whose bus.")]
Worker = Annotated[str | None, typer.Option("--worker", metavar="NAME", help="Outside a worker: who you are.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON value.")]
Paths = Annotated[list[str], typer.Argument(metavar="PATH...", help="A path, folder, glob or resource:NAME.")]
Timeout = Annotated[str, typer.Option(metavar="D", help="Exit 1 after this.")]


def options_last(arguments: list[str]) -> list[str]:
    """Lets --track and --worker stand before the command as well as after it."""
    start = 0
    while start < len(arguments) and arguments[start].partition("=")[0] in ("--track", "--worker", "--json"):
        start += 2 if arguments[start] in ("--track", "--worker") else 1
    return [*arguments[start : start + 1], *arguments[:start], *arguments[start + 1 :]]


class Session:
    def __init__(self, track: str | None, worker: str | None, as_json: bool, only_reads: bool = False) -> None:
        self._as_json = as_json
        self._bus, self._caller = _identify(track, worker, only_reads)

    def claims(self, paths: list[str]) -> list[str]:
        """Relative paths start at the current folder, as for any command."""
        from conductor.claims import RESOURCE, normalize

        here, folder = Path.cwd(), Path(self._caller.folder).resolve()
        below = here.relative_to(folder) if here.is_relative_to(folder) else Path()
        roots = [str(folder), *filter(None, [os.environ.get("CONDUCTOR_PROJECT")])]
        placed = (
            path if path.lower().startswith(RESOURCE) or not path or not below.parts else os.path.join(below, path)
            for path in paths
        )
        return list(dict.fromkeys(normalize(path, *roots) for path in placed))

    def give_verdict(self, type: str, verdict: dict[str, Any], /, **payload: Any) -> None:
        _require_small(verdict)
        if self._caller.is_attempt:
            self._bus.mailbox(self._caller.worker_id).write("verdict", verdict)
        self.perform("post", is_quiet=True, type=type, payload=payload)

    def perform(self, action: str, is_quiet: bool = False, **arguments: Any) -> None:
        from conductor.bus.client import Client
        from conductor.bus.relay import Relay

        _require_small(arguments)
        caller = self._caller
        channel = Relay(self._bus.mailbox(caller.worker_id)) if caller.is_remote else Client(self._bus, caller)
        code, output, note = channel.perform(action, arguments)
        if note:
            print(printable(note), file=sys.stderr)
        if not self._as_json:
            sys.stdout.write("" if is_quiet else output)
        elif code:
            print(json.dumps({"error": note}))
        elif action == "read":
            print(f"[{','.join(output.splitlines())}]")
        else:
            print(output.strip() if action == "wait" else json.dumps({"ok": True, "id": output.strip() or None}))
        raise typer.Exit(code)


def _require_small(value: object) -> None:
    if len(json.dumps(value, ensure_ascii=False).encode(errors="replace")) > MAX_MESSAGE_BYTES:
        raise ConductorError("The message is over the limit of 1 MB. Write it to a file and send the path.")


def _identify(track: str | None, worker: str | None, only_reads: bool) -> "tuple[Bus, Caller]":
    from conductor.bus.client import Caller
    from conductor.bus.directory import Bus
    from conductor.project import find_root, find_track

    own_bus, own_id = os.environ.get("CONDUCTOR_BUS"), os.environ.get("CONDUCTOR_WORKER_ID", "")
    if own_bus and track in (None, os.environ.get("CONDUCTOR_TRACK")):
        bus = Bus(Path(own_bus))
        if worker in (None, own_id) and re.match(r"w\d+-", own_id):
            return bus, Caller.of_attempt(bus, own_id)
    elif track:
        bus = Bus(find_track(track).bus)
    else:
        raise ConductorError(
            "This is not inside a worker, so say which bus and who you are: --track TRACK --worker NAME"
        )
    name = worker or own_id
    if only_reads:
        bus.journal.check_format()
    elif not name or name in (ORCHESTRATOR, USER):
        raise ConductorError(f"Outside a worker, say who you are: --worker NAME (any but {ORCHESTRATOR} and {USER}).")
    else:
        bus.open()
    return bus, Caller(name, os.environ.get("CONDUCTOR_TASK_ID"), folder=str(find_root()))


@app.command()
def lock(
    paths: Paths, timeout: Timeout = "5m", track: Track = None, worker: Worker = None, as_json: AsJson = False
) -> None:
    """Take all of these locks or none, first come first served."""
    seconds, session = parse_duration(timeout), Session(track, worker, as_json)
    session.perform("lock", claims=session.claims(paths), timeout=seconds)


@app.command()
def unlock(paths: Paths, track: Track = None, worker: Worker = None, as_json: AsJson = False) -> None:
    """Free locks. In a worktree, a path that you changed stays locked until it lands."""
    session = Session(track, worker, as_json)
    session.perform("unlock", claims=session.claims(paths))


@app.command()
def progress(
    percent: Annotated[str, typer.Argument(metavar="PCT", help="From 0 to 100.")],
    text: Annotated[list[str] | None, typer.Argument(metavar="[TEXT]", help="What you are doing.")] = None,
    track: Track = None,
    worker: Worker = None,
    as_json: AsJson = False,
) -> None:
    """Say how far you are. This is also the heartbeat."""
    if not re.fullmatch(r"\d{1,3}(\.\d+)?%?", percent) or (number := float(percent.rstrip("%"))) > 100:
        raise ConductorError(f"'{percent}' is not a percentage. Give a number from 0 to 100.")
    payload = {"progress_pct": round(number), "current_subtask": " ".join(text or [])}
    Session(track, worker, as_json).perform("post", is_quiet=True, type="PROGRESS", payload=payload)


@app.command()
def complete(
    summary: Annotated[str, typer.Option(metavar="TEXT", help="What later tasks should know.")] = "",
    no_change: Annotated[bool, typer.Option("--no-change", help="Nothing needed changing.")] = False,
    track: Track = None,
    worker: Worker = None,
    as_json: AsJson = False,
) -> None:
    """Claim that the task is done. Make it your last command: you are ended soon after."""
    verdict = {"kind": "complete", "text": summary, "no_change": no_change}
    Session(track, worker, as_json).give_verdict("TASK_SUBMITTED", verdict, summary=summary, no_change=no_change)


@app.command()
def fail(
    text: Annotated[str, typer.Argument(metavar="TEXT", help="Why.")],
    final: Annotated[bool, typer.Option("--final", help="Another attempt cannot help.")] = False,
    track: Track = None,
    worker: Worker = None,
    as_json: AsJson = False,
) -> None:
    """Give up this attempt."""
    verdict = {"kind": "fail", "text": text, "is_final": final}
    Session(track, worker, as_json).give_verdict("TASK_GIVEN_UP", verdict, error=text, is_final=final)


@app.command()
def ask(
    text: Annotated[str, typer.Argument(metavar="TEXT", help="The question.")],
    track: Track = None,
    worker: Worker = None,
    as_json: AsJson = False,
) -> None:
    """Park the task until a person answers. The next attempt gets the answer."""
    if not text.strip():
        raise ConductorError("The question is empty. Say what you need to know.")
    Session(track, worker, as_json).give_verdict("QUESTION", {"kind": "ask", "text": text}, question=text)


@app.command()
def post(
    type: Annotated[str, typer.Argument(metavar="TYPE", help="Any name, such as SCHEMA_READY.")],
    payload: Annotated[str, typer.Argument(metavar="[JSON]", help="An object; - is stdin.")] = "{}",
    track: Track = None,
    worker: Worker = None,
    as_json: AsJson = False,
) -> None:
    """Append a message to the journal, and print its id."""
    if not re.fullmatch(r"[\w.:-]{1,100}", type):
        raise ConductorError(f"'{type[:100]}' is not a message type. Use letters, digits and underscores.")
    text = sys.stdin.read() if payload == "-" else payload
    try:
        value = json.loads(text)
        json.dumps(value, allow_nan=False)
    except (ValueError, RecursionError) as error:
        raise ConductorError(f"The payload is not valid JSON ({error}). Give an object: '{{\"key\": 1}}'") from None
    if not isinstance(value, dict):
        raise ConductorError("The payload must be a JSON object, such as '{\"key\": 1}'.")
    session = Session(track, worker, as_json)
    if type in ("TASK_COMPLETE", "TASK_SUBMITTED"):  # a worker's word is a claim
        verdict = {
            "kind": "complete",
            "text": str(value.get("summary") or ""),
            "no_change": value.get("no_change") is True,
        }
        session.give_verdict("TASK_SUBMITTED", verdict, **{"summary": verdict["text"], **value})
    session.perform("post", type=type, payload=value)


@app.command()
def read(
    type: Annotated[str | None, typer.Option(metavar="T", help="Only this type.")] = None,
    since: Annotated[str | None, typer.Option(metavar="ID", help="Only what came after this message.")] = None,
    track: Track = None,
    worker: Worker = None,
    as_json: AsJson = False,
) -> None:
    """Print messages as JSON lines."""
    Session(track, worker, as_json, only_reads=True).perform("read", type=type, since=since)


@app.command()
def wait(
    pattern: Annotated[
        str, typer.Argument(metavar="PATTERN", help="An event file's name, such as 'TASK_COMPLETE_1.*'.")
    ],
    timeout: Timeout = "5m",
    track: Track = None,
    worker: Worker = None,
    as_json: AsJson = False,
) -> None:
    """Wait for an event file, and print it."""
    Session(track, worker, as_json, only_reads=True).perform("wait", pattern=pattern, timeout=parse_duration(timeout))
