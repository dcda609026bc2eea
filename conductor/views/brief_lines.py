"""The brief on a terminal: worst first, and cut short unless it is about one gate or task."""

import shutil
import textwrap
from collections.abc import Iterable, Iterator

from conductor.files import Json
from conductor.text import count, one_line, printable, some
from conductor.views.lines import Line

_MOST_TASKS = 12
_LABEL_WIDTH = 8
_WIDEST = 120


class BriefLines:
    def __init__(self, brief: Json, is_whole: bool) -> None:
        """With `is_whole`, no text is cut."""
        self._brief = brief
        self._is_whole = is_whole
        self._width = max(min(shutil.get_terminal_size((_WIDEST, 24)).columns, _WIDEST), 60)

    def __iter__(self) -> Iterator[Line]:
        brief = self._brief
        spent = f". Spent {brief['spent']}." if brief["spent"] else ""
        yield Line(brief["headline"] + spent, "bold")
        yield from (Line(one_line(text, 600), "red") for text in brief["troubles"])
        yield from (Line(f"warning: {one_line(text, 600)}", "yellow") for text in brief["warnings"])
        if failing := brief["known_failures"]:
            yield Line(f"Known failures, as at the start: {some(failing)}", "yellow")
        sections = [
            *map(self._failure, brief["failures"]),
            *map(self._question, brief["questions"]),
            *map(self._gate, (gate for gate in brief["gates"] if self._has_news(gate))),
            self._later_gates([gate for gate in brief["gates"] if not self._has_news(gate)]),
            self._other_work(brief["other_work"]),
            *map(self._proposal, brief["proposals"]),
            self._ending(),
        ]
        for section in map(list, sections):
            yield from [Line(), *section] if section else []

    def _has_news(self, gate: Json) -> bool:
        has_work = any(task["state"] == "done" and task["starts"] for task in gate["tasks"])
        return self._is_whole or has_work or not gate["waits_for"]

    def _field(
        self, label: str, text: str | None, lines: int = 2, style: str = "", indent: int = 4
    ) -> Iterator[Line]:
        """`lines` is how many it may take in a brief that is cut short."""
        width = self._width - indent - _LABEL_WIDTH
        rows = [row for row in printable(text or "").splitlines() if row.strip()]
        if not self._is_whole and len(rows) > lines:
            rows = [" ".join(" ".join(rows).split())]
        wrapped = [part for row in rows for part in _wrap(row, width)]
        if not self._is_whole and len(wrapped) > lines:
            wrapped = [*wrapped[: lines - 1], wrapped[lines - 1] + " …"]
        for number, row in enumerate(wrapped):
            yield Line(f"{'':<{indent}}{'' if number else label:<{_LABEL_WIDTH}}{row}", style)

    def _commands(self, commands: Iterable[str]) -> Iterator[Line]:
        return (Line(f"  $ {command}", "cyan") for command in commands)

    def _failure(self, task: Json) -> Iterator[Line]:
        tries = count(task["attempts"], "attempt")
        yield Line(f"Failed {task['id']}: {one_line(task['title'], 80)} ({tries})", "bold red")
        cause, *output = (task["error"] or "").split("\n")
        yield from self._field("Cause", cause, 3, indent=2)
        for row in output if self._is_whole else output[-4:]:
            yield Line(f"  | {row if self._is_whole else row[: self._width - 4]}", "dim")
        yield from self._field("Accept", task["acceptance"] if self._is_whole else None, indent=2)
        yield from self._field("Blocks", some(task["blocks"], 10), indent=2)
        yield from self._field("Saved", task["saved_work"], indent=2)
        yield from self._commands(task["commands"])

    def _question(self, task: Json) -> Iterator[Line]:
        yield Line(f"Question from {task['id']}: {one_line(task['title'], 80)}", "bold yellow")
        yield from self._field("Asks", task["question"], 12, indent=2)
        yield from self._field("You", "\n".join(task["rejections"]), indent=2)
        yield from self._field("Accept", task["acceptance"] if self._is_whole else None, indent=2)
        yield from self._field("Saved", task["saved_work"], indent=2)
        yield from self._commands(task["commands"])

    def _gate(self, gate: Json) -> Iterator[Line]:
        passed = " (passed)" if gate["state"] == "done" else ""
        yield Line(f"Gate {gate['id']}: {one_line(gate['title'], 100)}{passed}", "bold yellow")
        yield from self._field("Notes", gate["notes"], 6, indent=2)
        if gate["waits_for"]:
            yield from self._field("Not yet", f"waits for {some(gate['waits_for'], 10)}", indent=2)
        yield from self._work(gate, f"conductor brief {self._brief['track']} {gate['id']}")
        yield from self._commands(gate["commands"])

    def _later_gates(self, gates: list[Json]) -> Iterator[Line]:
        if gates:
            yield Line(f"Gates not reached yet: {some([gate['id'] for gate in gates], 10)}", "dim")

    def _other_work(self, work: Json | None) -> Iterator[Line]:
        if work:
            if not self._is_whole:
                yield Line("Landed, with no gate after it", "bold")
            yield from self._work(work, "--json")

    def _work(self, work: Json, where_all_are: str) -> Iterator[Line]:
        tasks = sorted(work["tasks"], key=_harmlessness)
        shown = tasks if self._is_whole else tasks[:_MOST_TASKS]
        for task in shown:
            yield from self._task(task)
        if rest := [task["id"] for task in tasks[len(shown) :]]:
            yield Line(f"  … and {some(rest, 20)}; `{where_all_are}` shows them all", "dim")
        checks = work["checks"]
        if unverified := checks["unverified"]:
            said = f"none vouches for {some(unverified, 10)}: unverified"
            yield from self._field("Checks", said, style="yellow", indent=2)
        if checks["verified"]:
            commands = some([f"`{one_line(command, 60)}`" for command in checks["commands"]], 3)
            said = f"passed for {count(len(checks['verified']), 'task')}"
            yield from self._field("Checks", f"{said}: {commands}".rstrip(": "), 2, "green", 2)
        yield from self._commands(filter(None, [work["diff_command"]]))

    def _task(self, task: Json) -> Iterator[Line]:
        is_done = task["state"] == "done"
        made = (task["commit_sha"] or "")[:7] or ("" if task["files_modified"] else "no commit")
        fact = (made if task["starts"] else "ticked by hand") if is_done else task["state"]
        aside = f" ({fact})" if fact else ""
        title = one_line(task["title"], 500 if self._is_whole else self._width - 30)
        yield Line(f"  {task['id']} {title}{aside}", "bold" if is_done else "dim")
        if not (is_done or self._is_whole):
            return
        for note in task["flag_notes"]:
            yield from self._field("Flag", note, style="yellow")
        yield from self._field("You", "\n".join(task["rejections"]))
        yield from self._field("Accept", task["acceptance"], 3)
        yield from self._field("Says", task["summary"], 3)
        files = some(task["files_modified"], 1000 if self._is_whole else 6)
        yield from self._field("Files", files, style="dim")
        yield from self._field("Try", task["how_to_try"], 5)

    def _proposal(self, proposal: Json) -> Iterator[Line]:
        source = proposal["from_task"] or "the review of the track"
        yield Line(f"Proposal from {source}: {one_line(proposal['title'])}", "bold")
        yield from self._field("Why", proposal["details"], 3, indent=2)
        yield from self._commands(proposal["commands"])

    def _ending(self) -> Iterator[Line]:
        brief = self._brief
        for number, command in enumerate(brief["next_commands"]):
            yield Line(f"{'Then' if number else 'Next'}: {command}", "bold")
        matters = ("troubles", "failures", "questions", "gates", "proposals", "next_commands")
        if not self._is_whole and not any(brief[name] for name in matters):
            yield Line("Nothing needs you.", "green")


def _wrap(row: str, width: int) -> list[str]:
    """Paths and commands stay whole, unless they are longer than a line."""
    return textwrap.wrap(row, width, break_on_hyphens=False)


def _harmlessness(task: Json) -> tuple[bool, bool]:
    return task["state"] != "done", not task["flags"]
