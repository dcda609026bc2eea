"""Kiro's `{"waves": [...]}`: a wave starts when those before it are done."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator

from conductor.plan.formats.markdown.document import Block
from conductor.plan.formats.markdown.mentions import Mentions, places_in
from conductor.plan.formats.markdown.statements import Link
from conductor.plan.model import Draft, Remark
from conductor.text import some

_STEP = re.compile(r"^[ \t]++[-*+] \[.\](\\?\*)? \**(\d[\w.]*\w)", re.M)
_CHECKPOINT = re.compile(
    r"\W*(?:\w+ )?(?:checkpoint|检查点|檢查點|チェックポイント|체크포인트)", re.I
)


def holds_waves(block: Block) -> bool:
    return block.kind == "fence" and bool(re.match(r'\s*+\{(?s:.{0,500}?)"waves" ?:', block.text))


def read_waves(block: Block, draft: Draft, mentions: Mentions) -> list[Link]:
    """A task whose steps lie in several waves runs beside another only if no step needs to wait."""
    try:
        waves = [list(_names_in(wave)) for wave in json.loads(block.text)["waves"]]
    except (ValueError, TypeError, KeyError, RecursionError):
        note = "these waves cannot be read, so the tasks keep document order. Mend the JSON."
        draft.warnings.append(Remark(block.start + 1, note))
        return []
    spans = _spans(waves, draft, mentions, block.start + 1)
    starts, ends = [0] * (len(waves) + 1), [0] * (len(waves) + 1)
    for place, (first, last) in spans.items():
        starts[first] |= 1 << place
        ends[last] |= 1 << place
    starts_from = list(starts)
    for wave in reversed(range(len(waves))):
        starts_from[wave] |= starts_from[wave + 1]
    # The waves leave out the checkpoints, so these hold back no more than the tasks before them do.
    checkpoints = sum(
        1 << place
        for place, task in enumerate(draft.tasks)
        if place not in spans and _CHECKPOINT.match(task.wording)
    )
    for place, (_, last) in spans.items():
        task, beside = draft.tasks[place], starts_from[last] & (1 << place) - 1
        task.stated_beside |= beside | checkpoints & -(beside & -beside)
        task.stated_after |= (starts_from[0] ^ starts_from[last]) & (1 << place) - 1
    links, ended = [], 0
    for wave in range(len(waves)):
        links.append(Link(ended, starts[wave], block.start + 1, is_directed=True))
        ended |= ends[wave]
    return links


def _names_in(wave: object) -> Iterator[str]:
    tasks = wave["tasks"] if isinstance(wave, dict) else wave
    if not isinstance(tasks, list):
        raise TypeError
    return (str(task["id"] if isinstance(task, dict) else task) for task in tasks)


def _spans(
    waves: list[list[str]], draft: Draft, mentions: Mentions, line: int
) -> dict[int, tuple[int, int]]:
    """Each task's first and last wave, by its place in the plan."""
    steps = {
        step[2]: (place, bool(step[1]))
        for place, task in enumerate(draft.tasks)
        for step in _STEP.finditer(task.text)
    }
    required: defaultdict[int, list[int]] = defaultdict(list)
    optional: defaultdict[int, list[int]] = defaultdict(list)
    unknown = []
    for number, names in enumerate(waves):
        for name in names:
            if tasks := mentions.labelled(name):
                for place in places_in(tasks):
                    required[place].append(number)
            elif name in steps:
                place, is_optional = steps[name]
                (optional if is_optional else required)[place].append(number)
            else:
                unknown.append(name[:40])
    if unknown:
        note = f"the waves name unknown tasks, so all keep document order: {some(unknown)}."
        draft.warnings.append(Remark(line, note))
        return {}
    return {place: (found[0], found[-1]) for place, found in (optional | required).items()}
