"""The brief on a terminal: worst first, and cut short unless it is about one gate or task."""

import re
import shutil
from collections.abc import Iterable, Iterator

from rich.cells import cell_len, chop_cells, set_cell_size

from conductor.files import Json
from conductor.text import count, one_line, printable, some
from conductor.views.lines import Line

_MOST_TASKS = 12
_LABEL_WIDTH = 8
_NARROWEST, _WIDEST = 60, 120
_WORD = re.compile(r"(?:`[^`]*+`|\S)++")  # a `quoted command` counts as one
_CODE = re.compile(r" {4}\s*+(?![-*+] |\d+[.)] )")
_BULLET = re.compile(r"\s*[-*+] (?:\[.\] )?")
_HEADING = re.compile(r"#+ ")


class BriefLines:
    def __init__(self, brief: Json, is_whole: bool) -> None:
        """With `is_whole`, no text is cut."""
        self._brief = brief
        self._is_whole = is_whole
        self._has_cut = False
        columns = shutil.get_terminal_size((_WIDEST, 24)).columns
        self._width = max(min(columns, _WIDEST), _NARROWEST)

    def __iter__(self) -> Iterator[Line]:
        brief = self._brief
        spent = f". Spent {brief['spent']}." if brief["spent"] else ""
        yield Line(brief["headline"] + spent, "bold")
        yield from (Line(one_line(text, 600), "red") for text in brief["troubles"])
        yield from (Line(f"warning: {one_line(text, 600)}", "yellow") for text in brief["warnings"])
        if failing := brief["known_failures"]:
            yield Line(f"Known failures, as at the start: {some(failing)}", "yellow")
        if brief["track_review"]:
            yield Line(f"Review of the whole track: {brief['track_review']}")
        gates = [gate for gate in brief["gates"] if gate["has_news"] or self._is_whole]
        sections = [
            *map(self._failure, brief["failures"]),
            *map(self._question, brief["questions"]),
            *map(self._gate, gates),
            self._later_gates([gate for gate in brief["gates"] if gate not in gates]),
            self._other_work(brief["other_work"]),
            *map(self._proposal, brief["proposals"]),
            self._ending(),
        ]
        for section in map(list, sections):
            yield from [Line(), *section] if section else []

    def _rows(self, text: str, width: int, most: int) -> list[str]:
        """`most` is how many it may take in a brief that is cut short."""
        given = [row.rstrip() for row in printable(text).expandtabs(4).splitlines() if row.strip()]
        rows = [part for row in given for part in _wrap(row, width)]
        if self._is_whole:
            return rows
        if len(rows) > most and len(given) > 1 and not any(map(_CODE.match, given)):
            rows = _wrap(_run_together(given), width)
        kept = [_fit(row, width * most) for row in rows[:most]]
        if len(rows) > most:
            kept[-1] = _fit(f"{kept[-1]} …", width)
        self._has_cut |= kept != rows
        return kept

    def _beside(self, label: str, text: str | None, most: int, style: str = "") -> Iterator[Line]:
        margin = cell_len(label)
        rows = self._rows(text or "", max(self._width - margin, _NARROWEST // 2), most)
        for number, row in enumerate(rows):
            yield Line((" " * margin if number else label) + row, style)

    def _field(
        self, label: str, text: str | None, most: int = 2, style: str = "", indent: int = 2
    ) -> Iterator[Line]:
        return self._beside(f"{'':<{indent}}{label + ' ':<{_LABEL_WIDTH}}", text, most, style)

    def _detail(self, label: str, text: str | None, indent: int = 2) -> Iterator[Line]:
        return self._field(label, text if self._is_whole else None, indent=indent)

    def _commands(self, commands: Iterable[str]) -> Iterator[Line]:
        return (Line(f"  $ {command}", "cyan") for command in commands)

    def _failure(self, task: Json) -> Iterator[Line]:
        title = f"{task['title']} ({count(task['attempts'], 'attempt')})"
        yield from self._beside(f"Failed {task['id']}: ", title, 2, "bold red")
        cause, *output = printable(task["error"] or "").split("\n")
        yield from self._field("Cause", cause, 3)
        telling = [row for row in output if row.strip()][-4:]
        for row in output if self._is_whole else (_fit(row, self._width - 4) for row in telling):
            yield Line(f"  | {row}", "dim")
        yield from self._field("You", "\n".join(task["rejections"]))
        yield from self._field("Blocks", some(task["blocks"], 10))
        yield from self._detail("Accept", task["acceptance"])
        yield from self._detail("Saved", task["saved_work"])
        yield from self._commands(task["commands"])

    def _question(self, task: Json) -> Iterator[Line]:
        yield from self._beside(f"Question from {task['id']}: ", task["title"], 2, "bold yellow")
        yield from self._field("You", "\n".join(task["rejections"]))
        yield from self._field("Asks", task["question"], 12)
        yield from self._detail("Accept", task["acceptance"])
        yield from self._detail("Saved", task["saved_work"])
        yield from self._commands(task["commands"])

    def _gate(self, gate: Json) -> Iterator[Line]:
        title = gate["subject"] + (" (passed)" if gate["state"] == "done" else "")
        style = "bold" if gate["waits_for"] else "bold yellow"
        yield from self._beside(f"Gate {gate['id']}: ", title, 2, style)
        if gate["waits_for"]:
            yield from self._field("Not yet", f"waits for {some(gate['waits_for'], 10)}")
        yield from self._field("Notes", gate["notes"], 6)
        yield from self._work(gate)
        yield from self._commands(gate["commands"])

    def _later_gates(self, gates: list[Json]) -> Iterator[Line]:
        if gates:
            yield Line(f"Gates not reached yet: {some([gate['id'] for gate in gates], 10)}", "dim")

    def _other_work(self, work: Json | None) -> Iterator[Line]:
        if work:
            if not self._is_whole:
                yield Line("Landed, with no gate after it", "bold")
            yield from self._work(work)

    def _work(self, work: Json) -> Iterator[Line]:
        settled = [task for task in work["tasks"] if task["state"] in ("done", "skipped")]
        shown = work["tasks"] if self._is_whole else settled[:_MOST_TASKS]
        for task in shown:
            yield from self._task(task)
        if rest := [task["id"] for task in settled[len(shown) :]]:
            self._has_cut = True
            yield from self._beside("  … and ", some(rest, 20), 2, "dim")
        if not self._is_whole:
            yield from self._field("Files", some(work["files_modified"], 10), 3, "dim")
            ways: dict[str | None, str] = {}
            for task in shown:
                ways.setdefault(task["how_to_try"], task["id"])
            for way, task_id in ways.items():
                yield from self._field(f"Try {task_id}", way, 6)
        if branch := work["unmerged_on"]:
            yield from self._field("Branch", f"{branch}, which the run has not merged", 2, "yellow")
        yield from self._checks(work["checks"])
        yield from self._commands(filter(None, [work["diff_command"]]))

    def _checks(self, checks: Json) -> Iterator[Line]:
        if unverified := checks["unverified"]:
            yield from self._field("Checks", f"unverified: {some(unverified, 10)}", 2, "yellow")
        if checks["verified"]:
            commands = some([f"`{one_line(command, 60)}`" for command in checks["commands"]], 3)
            said = f"passed for {count(len(checks['verified']), 'task')}"
            yield from self._field("Checks", f"{said}: {commands}".rstrip(": "), 2, "green")

    def _task(self, task: Json) -> Iterator[Line]:
        is_done = task["state"] == "done"
        title = f"{task['title']} ({fact})" if (fact := self._fact(task)) else task["title"]
        yield from self._beside(f"  {task['id']} ", title, 2, "bold" if is_done else "dim")
        if not (is_done or self._is_whole):
            return
        for note in task["flag_notes"]:
            yield from self._field("Flag", note, style="yellow", indent=4)
        style = "yellow" if task["review"] == "overruled" else "dim"
        yield from self._field("Review", task["review_note"], style=style, indent=4)
        yield from self._field("Accept", task["acceptance"], 4, indent=4)
        yield from self._detail("Said", "\n".join(task["earlier_summaries"]), indent=4)
        yield from self._field("You", "\n".join(task["rejections"]), style="magenta", indent=4)
        yield from self._field("Says", task["summary"], 3, indent=4)
        yield from self._detail("Files", ", ".join(task["files_modified"]), indent=4)
        yield from self._detail("Try", task["how_to_try"], indent=4)

    def _fact(self, task: Json) -> str:
        if task["state"] != "done":
            return str(task["state"])
        if not task["starts"]:
            return "ticked by hand"
        if not (task["commit_sha"] or task["files_modified"]):
            return "no commit"
        return (task["commit_sha"] or "")[:7] if self._is_whole else ""

    def _proposal(self, proposal: Json) -> Iterator[Line]:
        source = proposal["from_task"] or "the review of the track"
        yield from self._beside(f"Proposal from {source}: ", proposal["title"], 2, "bold")
        yield from self._field("Why", proposal["details"], 3)
        yield from self._commands(proposal["commands"])

    def _ending(self) -> Iterator[Line]:
        """With the sum of it all, since the top of a long brief has scrolled away."""
        brief = self._brief
        if self._has_cut:
            yield Line(f"To read one uncut: conductor brief {brief['argument']} ID", "dim")
        if brief["for_you"]:
            yield Line(f"For you: {brief['for_you']}.", "red" if brief["failures"] else "yellow")
        for number, command in enumerate(brief["next_commands"]):
            yield Line(f"{'Then' if number else 'Next'}: {command}", "bold")
        matters = ("troubles", "for_you", "gates", "next_commands")
        if not self._is_whole and not any(brief[name] for name in matters):
            yield Line("Nothing needs you.", "green")


def _wrap(row: str, width: int) -> list[str]:
    """Code, commands and paths are not broken, even if too long, so that they can be copied."""
    if _CODE.match(row):
        return [row[4:]]
    if cell_len(row) <= width:
        return [row]
    rows: list[str] = []
    for word in _WORD.findall(row):
        has_wide_script = cell_len(word) > len(word) and "`" not in word
        for part in chop_cells(word, width) if has_wide_script else [word]:
            if rows and cell_len(joined := f"{rows[-1]} {part}") <= width:
                rows[-1] = joined
            else:
                rows.append(part)
    return rows


def _fit(row: str, width: int) -> str:
    return row if cell_len(row) <= width else set_cell_size(row, width - 2).rstrip() + " …"


def _run_together(rows: list[str]) -> str:
    """Markdown as one paragraph, in which the items of a list can still be told apart."""
    prose = [row for row in rows if not _HEADING.match(row)] or rows
    parts = (f"· {row[item.end() :]}" if (item := _BULLET.match(row)) else row for row in prose)
    return " ".join(" ".join(parts).split()).removeprefix("· ")
