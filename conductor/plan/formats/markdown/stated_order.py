"""The order that a plan states in words, beyond a task's own keys.

A wrong "independent" breaks a run and a wrong "after" only slows it, so doubt keeps the order.
"""

import re
from collections import defaultdict
from dataclasses import replace

from conductor.plan.formats.markdown.document import Document
from conductor.plan.formats.markdown.mentions import Mentions, Named, places_in
from conductor.plan.formats.markdown.sections import Section, Sections
from conductor.plan.formats.markdown.statements import Link, StatementReader, Statements
from conductor.plan.formats.markdown.waves import holds_waves, read_waves
from conductor.plan.model import MAX_EDGES, Draft, Phase, Reference, Remark, Task
from conductor.plan.references import Resolver

_ABOUT_ORDER = re.compile(
    r"dependenc|dependênc|dépendanc|abhängig|(?:execution|implementation|task|completion) order|"
    r"sequencing|parallel (?:opportunit|execution$)|зависимост|依赖|依賴|依存|执行顺序|実行順|의존|"
    r"^\W*(?:\w+ )?(?:order|ordering|sequence|waves)\W*$|order of (?:work|execution|tasks)|"
    r"critical path|ord(?:en|em|re) d\S+ ?e[jx]|reihenfolge|порядок|实施顺序|実装順|실행 순서",
    re.I,
)
_PHASE_FIELD = re.compile(
    r"^[^\w\n]*+(?:depends on|dependenc(?:y|ies)|prerequisites?|requires|blocked by)[* ]*+:"
    r"(.{1,500})",
    re.I | re.M,
)
_STATES_AN_EDGE = re.compile(
    r"\bdepends? on\b|\bblock(?:s|ed by)\b|\brequires?\b|\bprerequisite|"
    r"\b(?:must|only|cannot)\b.{0,60}\b(?:before|after|until)\b|→|->|依赖|依賴|依存",
    re.I,
)
_HEADED_PARALLEL = re.compile(
    r"(?:[(\[（]|[-–—] )(?:all |tasks )?(?:(?:can |may )?(?:run|be run|be done) )?(?:in |e[nm] )?"
    r"(?:parallel(?:i[sz]able)?|paralelo|parallèle|параллельно|可?[并並]行|並列|병렬)"
    r"(?: tasks| execution)?(?:[)\]）]|$)",
    re.I,
)
_MOST_EDGES_DOWN_THE_PAGE = 2000


def read_stated_order(document: Document, sections: Sections, draft: Draft) -> None:
    _trust_fields(draft)
    holding = sections.holding([task.line - 1 for task in draft.tasks])
    about_order = [
        one for one in sections.all if one not in holding and _is_about_order(one, holding)
    ]
    waves = [
        block
        for one in sections.all
        for block in one.blocks
        if holds_waves(block) and not block.depth
    ]
    fields = [
        (phase, found[1]) for phase in draft.phases for found in _PHASE_FIELD.finditer(phase.notes)
    ]
    parallel = _phases_headed_parallel(draft)
    branches = any(
        task.is_parallel or task.stated_beside or task.phase.execution for task in draft.tasks
    )
    if about_order or waves or fields or parallel or branches:
        mentions = Mentions(draft)
        reader = StatementReader(mentions)
        for section in about_order:
            end = min([section.own_end, *(w.start for w in waves[:1] if w in section.blocks)])
            reader.read_section(document.lines[section.body : end], section.body + 1)
        for phase, value in fields:
            if not re.match(r"(?i)\W*(?:none|no )", value):
                subject = Named(mentions.members[phase], [phase], "")
                reader.read_sentence(f"depends on {value}", phase.line, subject)
        _free_phases(draft, mentions, reader.found)
        for together in [*reader.found.waves, *(mentions.members[phase] for phase in parallel)]:
            for place in places_in(together):
                _set_beside(draft.tasks[place], together, mentions)
        links = [link for block in waves[:1] for link in read_waves(block, draft, mentions)]
        links += _links_in_passing(document, draft, mentions, about_order)
        _add_links(draft, [*reader.found.links, *links])
    _keep_order_on_shared_files(draft.tasks)


def _is_about_order(section: Section, holding: set[Section]) -> bool:
    return any(_ABOUT_ORDER.search(one.text) for one in section.outward() if one not in holding)


def _phases_headed_parallel(draft: Draft) -> list[Phase]:
    """Those whose tasks run side by side. A comment or a `[P]` says more exactly which do."""
    headed = [bool(_HEADED_PARALLEL.search(phase.title[:300])) for phase in draft.phases]
    found = []
    for place, phase in enumerate(draft.phases):
        if not headed[place] or phase.execution or any(task.is_parallel for task in phase.tasks):
            continue
        if sum(headed[max(place - 1, 0) : place + 2]) == 1:
            found.append(phase)
        elif any(task.is_open for task in phase.tasks):
            note = (
                "'parallel' may mean this phase's tasks, or it and its neighbour, so it frees "
                "neither. `<!-- execution: parallel -->` under the heading means its tasks."
            )
            draft.warnings.append(Remark(phase.line, note))
    return found


def _links_in_passing(
    document: Document, draft: Draft, mentions: Mentions, about_order: list[Section]
) -> list[Link]:
    """Other text outside the tasks may keep two of them in the page's order, and no more."""
    taken = {n for task in draft.tasks for n in range(task.line - 1, task.last_line)}
    taken.update(n for section in about_order for n in range(section.start, section.own_end))
    reader = StatementReader(mentions)
    for number, line in enumerate(document.lines):
        if number not in taken and _STATES_AN_EDGE.search(line[:1000]):
            reader.read_section([line], number + 1)
    return [replace(link, is_directed=False) for link in reader.found.links]


def _trust_fields(draft: Draft) -> None:
    """Where nearly every task has a "Depends on:", these fields are the plan's graph."""
    work = [task for task in draft.tasks if not task.gate and not task.is_added]
    stating = [task for task in work if task.lists_all_it_needs]
    if 4 * len(stating) < 3 * (len(work) - 1) or not any(task.depends for task in stating):
        return
    # With its own warnings, which `put_in_order` is going to give.
    resolver = Resolver(Draft(draft.tasks, draft.phases, draft.phase_numbers))
    crosses_phases = any(
        other.phase is not task.phase
        for task in stating
        for reference in task.depends
        if reference.is_prose
        for other in resolver.tasks(reference, task)
    )
    members: defaultdict[object, int] = defaultdict(int)
    for place, task in enumerate(draft.tasks):
        if task.lists_all_it_needs:
            # If no field looks beyond its phase, "none" may only mean none within it.
            task.stated_beside = -1 if crosses_phases else members[task.phase]
        members[task.phase] |= 1 << place


def _free_phases(draft: Draft, mentions: Mentions, statements: Statements) -> None:
    stories = sum(mentions.members[story] for story in mentions.stories)
    beside = {}
    for phase in {*statements.beside, *statements.self_contained} - statements.doubtful:
        others = sum(mentions.members[other] for other in statements.beside[phase])
        if phase in statements.self_contained and phase in mentions.stories:
            others |= stories
        beside[phase] = others & ~mentions.members[phase]
    for task in draft.tasks:
        if others := beside.get(task.phase, 0):
            _set_beside(task, others, mentions)


def _set_beside(task: Task, others: int, mentions: Mentions) -> None:
    task.stated_beside |= others
    for named in mentions.in_text(task.text[:2000])[0]:  # "Extend the model of T012"
        task.stated_after |= named.tasks & others


def _add_links(draft: Draft, links: list[Link]) -> None:
    work = MAX_EDGES
    for link in links:
        if (
            work := work - (link.later | (0 if link.is_directed else link.earlier)).bit_count()
        ) < 0:
            note = "too many dependencies are stated here, so all tasks keep document order."
            draft.warnings.append(Remark(link.line, note))
            for task in draft.tasks:
                task.keeps_order = task.deps is None
            return
        for place in places_in(link.later):
            draft.tasks[place].stated_after |= link.earlier & ~link.later
        if not link.is_directed:
            for place in places_in(link.earlier & ~link.later):
                draft.tasks[place].stated_after |= link.later & ~link.earlier
    _add_links_against_the_page(draft, [link for link in links if link.is_directed])


def _add_links_against_the_page(draft: Draft, links: list[Link]) -> None:
    down_the_page = _MOST_EDGES_DOWN_THE_PAGE
    for link in links:
        for place in places_in(link.later & (1 << link.earlier.bit_length()) - 1):
            task, below = draft.tasks[place], link.earlier >> place << place
            if task.deps is not None:
                continue
            if (down_the_page := down_the_page - below.bit_count()) < 0:
                note = "this order is ignored, as it goes against the page's. Move the tasks."
                draft.warnings.append(Remark(link.line, note))
                break
            task.depends += [
                Reference(draft.tasks[other].id, link.line, is_prose=True)
                for other in places_in(below)
            ]


def _keep_order_on_shared_files(tasks: list[Task]) -> None:
    """A lock would keep two such tasks apart, but might let the one that makes the file go last."""
    users: defaultdict[str, int] = defaultdict(int)
    for place, task in enumerate(tasks if any(task.stated_beside for task in tasks) else []):
        for path in task.files:
            task.stated_after |= users[path] & task.stated_beside
            users[path] |= 1 << place
