"""The project of a steering round, and what a person and the workers may do in it.

Each story has a task of its own, so any of them can share a plan. A worker waits once it has worked, until a deed
lets it go on. `keeper` keeps the night's run going in that way.
"""

from typing import NamedTuple

from crash_moments import JUST_AFTER, JUST_BEFORE, NextStep, Pause, pause, wait_until
from crash_plan import NOTE_THE_PASS, SIGN, leave_users_files
from harness import tally, task

FIRST, GATE, REPAIR, LAST_GATE, PROPOSAL = "1.1", "1.2", "1.2-fix", "closing", "proposal-1"
OPTIONS = ("--unattended", "--worker-cmd", "exec agent", "--verify", "exec check", "--notify", "exec tell", "-j", "9")

# TASK.words gets the marked words of the prompt, so the tree shows which text and notes the work was done under.
AGENT = f"""
    {tally()}; {SIGN}
    grep -o 'WORD-[a-z]*' > $CONDUCTOR_TASK_ID.words
    {pause("$CONDUCTOR_TASK_ID has worked")}
    case $CONDUCTOR_TASK_ID in
        needy) [ -e needed.txt ] || conductor bus needs needed ;;
        needed) {wait_until('grep -q NEED_ADDED "$CONDUCTOR_BUS/queue.jsonl"')} ;;
        proposer) conductor bus propose 'Do more' --details WORD-proposed ;;
        asker) grep -q WORD-answer asker.words || conductor bus ask 'Which way?' ;;
        failer) grep -q WORD-note failer.words || conductor bus fail --final 'It cannot be done' ;;
    esac
"""
TELL = f"""
    call=$(sed -E 's/.*"event": "([a-z]+)".*"task_id": "?([^",]+).*/\\1:\\2/')
    {pause("notify is about to tell of $call")}
    echo $call >> "$FLAGS/told"
"""


def set_up(repo, names):
    for name, script in {"agent": AGENT, "check": NOTE_THE_PASS, "tell": TELL}.items():
        repo.program(name, script)
    names = sorted(names, key=lambda name: name != "failer")  # a failure ahead of plan order would not be final
    repo.init_git()
    repo.write("conductor/tracks/t/metadata.json", "{}\n")
    repo.plan(
        "## Phase 1\n- [ ] Do the first\n- [ ] Manual verification of the first\n\n## Phase 2\n",
        *(task(name) + "  - WORD-old\n" * (name == "edited") for name in names),
        f"- [ ] Manual verification of the rest <!-- id: {LAST_GATE} -->\n",
    )
    repo.commit()
    leave_users_files(repo)


def has_worked(name):
    return Pause(f"{name} has worked", name)


def telling(call):
    return Pause(f"notify is about to tell of {call}")


class Deed(NamedTuple):
    name: str
    moments: list  # groups of those that follow it
    command: tuple = ()
    steps: int = 0  # of the command, at most
    edit: tuple = ()  # of the plan: old text and new
    task: str = ""  # whose worker waits until the deed is done
    is_at_work: bool = False  # that worker is there beforehand
    lands: tuple = ()  # one more commit for each
    lands_at_dawn: tuple = ()
    words: tuple = ()  # that the task's commit was made under
    adds: str = ""  # to the plan, by the time that the command returns
    skips: bool = False
    tells: str = ""
    passes: tuple = ()
    reopens: str = ""


def after(line, name="", git_calls=0):
    calls = [NextStep(line, name, call, side) for call in range(1, git_calls + 1) for side in ("before", "after")]
    return [NextStep(line, name), *calls]


def life(name):
    lines = ["WORKER_DISPATCHED", "WORKER_STARTED", "WORKER_EXITED", "LANDING", "TASK_COMPLETE"]
    return [NextStep(line, name) for line in lines]


def restart(name):
    return [*after("WORKER_EXITED", name), *after("TASK_REQUEUED", name, 5)]


def edit(name, old, new, moments, **effects):
    return Deed(name, [[JUST_BEFORE, JUST_AFTER], *moments], edit=(old, new), **effects)


def typed(command, moments, is_night, steps, **effects):
    """In the morning it has no run to act on it, so it does more itself, and then starts one."""
    words = command.split()
    words = (words[0], "t", *words[1:], *["--resume"] * (not is_night))
    resumed = [*after("RUN_STARTED", git_calls=3), telling("ended:null")]
    moments = [*moments, [JUST_BEFORE, JUST_AFTER] if is_night else resumed]
    return Deed(" ".join(words), moments, words, steps + 16 * (not is_night), **effects)


def going_on(name, what, moments, **effects):
    return Deed(f"{name} {what}", moments, task=name, is_at_work=True, **effects)


def reject_task(name, is_night, **effects):
    moments = [life(name), *[restart(name)] * effects.get("is_at_work", False)]
    effects |= {"task": name, "lands": (name,), "words": ("WORD-note",)}
    return typed(f"reject {name} --note WORD-note", moments, is_night, 3, **effects)


def reject_gate(is_night):
    effects = {"task": REPAIR, "lands": (REPAIR,), "words": ("WORD-repair",), "adds": REPAIR, "reopens": GATE}
    moments = [life(REPAIR), [telling(f"gate:{GATE}")]]
    return typed(f"reject {GATE} --note WORD-repair", moments, is_night, 6, tells=f"gate:{GATE}", **effects)


def approve_proposal(is_night):
    """It goes last in the plan, so at night it waits for `keeper`."""
    effects = {"task": PROPOSAL, "words": ("WORD-proposed",), "adds": PROPOSAL}
    if is_night:
        return typed(f"approve {PROPOSAL}", [after("PLAN_READ")], True, 6, lands_at_dawn=(PROPOSAL,), **effects)
    return typed(f"approve {PROPOSAL}", [life(PROPOSAL)], False, 6, lands=(PROPOSAL,), **effects)


def pass_gate(is_night):
    return typed(f"approve {GATE}", [], is_night, 3, passes=(GATE,))


class Story(NamedTuple):
    tasks: list
    night: list
    morning: list


def stories(is_night):
    """`is_night` says when the person decides, in those that can wait until the run has ended."""

    def decided(tasks, before, *decisions):
        return Story(tasks, [*before, *decisions * is_night], [*decisions * (not is_night)])

    last_gate = "- [ ] Manual verification of the rest"
    add = edit("add a task", last_gate, task("added") + last_gate, [after("PLAN_READ", git_calls=5), life("added")])
    skip = edit("skip a task", "[~] Do dropped", "[-] Do dropped", [after("TASK_SKIPPED", "dropped", 3)])
    reword = edit("edit a task", "WORD-old", "WORD-new", [after("PLAN_READ"), restart("edited"), life("edited")])
    reword = reword._replace(task="edited", is_at_work=True, lands=("edited",), words=("WORD-new",))
    need = [*after("NEEDS_REQUEST", "needy"), *after("NEED_ADDED"), *after("NEEDS_REPLY")]
    proposal = [after("TASK_PROPOSED", "proposer", 3)]
    question = [[*after("QUESTION", "asker"), *after("TASK_WAITING", "asker")], [telling("question:asker")]]
    failure = [after("TASK_FAILED", "failer"), [telling("failed:failer")]]
    answer = {"task": "asker", "lands": ("asker",), "words": ("WORD-answer",)}
    return {
        "add": Story([], [add._replace(lands=("added",))], []),
        "skip": Story(["dropped"], [skip._replace(task="dropped", is_at_work=True, skips=True)], []),
        "edit": Story(["edited"], [reword], []),
        "reject a running task": Story(["scolded"], [reject_task("scolded", True, is_at_work=True)], []),
        "reject a done task": decided([], [], reject_task(FIRST, is_night)),
        "reject a gate": decided([], [], reject_gate(is_night)),
        "reject a passed gate": decided([], [], pass_gate(is_night), reject_gate(is_night)),
        "needs": Story(
            ["needy", "needed"],
            [going_on("needy", "needs another", [need, restart("needy")], lands=("needy", "needed"))],
            [],
        ),
        "propose": decided(
            ["proposer"], [going_on("proposer", "proposes", proposal, lands=("proposer",))], approve_proposal(is_night)
        ),
        "fail": Story(
            ["failer"], [going_on("failer", "fails", failure, tells="failed:failer"), reject_task("failer", True)], []
        ),
        "ask": decided(
            ["asker"],
            [
                going_on("asker", "asks", question, tells="question:asker"),
                Deed("wait --news", [], ("wait", "t", "--news", "--timeout", "1s", "--json"), 3),
            ],
            typed("approve asker --note WORD-answer", [life("asker")], is_night, 3, **answer),
        ),
    }


DAWN = going_on(
    "keeper",
    "ends the night",
    [[telling(f"gate:{LAST_GATE}"), telling("ended:null")], [*after("MERGE_STARTED"), *after("RUN_ENDED")]],
    lands=("keeper",),
)
APPROVE_ALL = typed("approve --all", [], False, 5, passes=(GATE, LAST_GATE))
