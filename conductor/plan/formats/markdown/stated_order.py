"""The order that a plan states in words, beyond a task's own keys.

A wrong "independent" breaks a run and a wrong "after" only slows it, so doubt keeps the order.
"""

import re
from collections import defaultdict

from conductor.plan.formats.markdown.document import Document
from conductor.plan.formats.markdown.mentions import Mentions, Named, places_in
from conductor.plan.formats.markdown.sections import Section, Sections
from conductor.plan.formats.markdown.statements import Link, StatementReader, Statements
from conductor.plan.formats.markdown.waves import holds_waves, read_waves
from conductor.plan.model import MAX_EDGES, Draft, Reference, Remark, Task
from conductor.plan.references import Resolver

_ABOUT_ORDER = re.compile(
    r"dependenc|dependênc|dépendanc|abhängig|(?:execution|implementation|task|completion) order|"
    r"sequencing|parallel (?:opportunit|execution$)|зависимост|依赖|依賴|依存|执行顺序|実行順|의존",
    re.I,
)
_PHASE_FIELD = re.compile(
    r"^[^\w\n]*+(?:depends on|dependenc(?:y|ies)|prerequisites?|requires|blocked by)[* ]*+:"
    r"(.{1,500})",
    re.I | re.M,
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
    if about_order or waves or fields:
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
        links = [link for block in waves[:1] for link in read_waves(block, draft, mentions)]
        _add_links(draft, [*reader.found.links, *links])
    _keep_order_on_shared_files(draft.tasks)


def _is_about_order(section: Section, holding: set[Section]) -> bool:
    return any(_ABOUT_ORDER.search(one.text) for one in section.outward() if one not in holding)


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
            task.stated_beside |= others
            for named in mentions.in_text(task.text[:2000])[0]:  # "Extend the model of T012"
                task.stated_after |= named.tasks & others


def _add_links(draft: Draft, links: list[Link]) -> None:
    work, down_the_page = MAX_EDGES, _MOST_EDGES_DOWN_THE_PAGE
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
            continue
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
