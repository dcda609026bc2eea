"""The project that the crash test runs, and the moments that each run of it goes through.

base ─┬─ declarer ─┬─ last      `declarer` and `locker` contend for one file.
      ├─ locker ───┤            `mender` fails its first check, and mends its own work.
      └─ mender ───┤            `slow` ends only during that check, so it is queued behind a change that is refused.
slow ──────────────┘            `last` lands, or fails for good.
"""

from crash_moments import HALF_MERGED, REAL_GIT, Pause, Step, in_ref_update, pause, pause_inside_git, wait_until
from harness import signal_, tally, task

COMMANDS, AGENTS = ["base", "declarer", "locker"], ["slow", "mender", "last"]
TASKS = COMMANDS + AGENTS
OPTIONS = ("--worker-cmd", 'exec "work-$CONDUCTOR_TASK_ID"', "--verify", "exec check", "--retries", "3", "-j", "3")
REFUSAL = "The tree has a fault."

COUNT = "echo $(($(cat counter) + 1)) > counter"
# Each start signs the task's file. So a deed done twice shows, and so does work that was lost.
SIGN = 'echo $CONDUCTOR_WORKER_ID >> $CONDUCTOR_TASK_ID.txt; echo $CONDUCTOR_WORKER_ID >> "$FLAGS/signed-$CONDUCTOR_TASK_ID"'
HAS_MENDED = Pause("mender has mended its work", "mender")
NOTE_THE_PASS = f"""{REAL_GIT} diff --quiet HEAD && {REAL_GIT} rev-parse 'HEAD^{{tree}}' >> "$FLAGS/passed" """
CHECK = f"""
    {pause("$CONDUCTOR_TASK_ID is being checked")}
    if [ -e slow.txt ]; then {signal_("slow-checked")}; fi
    if [ -e fault ]; then
        {signal_("fault-checked")}; {wait_until('[ -e "$FLAGS/slow-checked" ]')}
        echo {REFUSAL}; exit 1
    fi
    {NOTE_THE_PASS}
"""
# One file is committed and one is untracked. The mending waits for the other tasks, which makes it a stage of its own.
MENDER = f"""
    if [ -e "$FLAGS/fault-checked" ]; then
        rm -f fault
        for other in declarer locker slow; do
            {wait_until('[ -e "$CONDUCTOR_BUS/events/TASK_COMPLETE_$other.event" ]')}
        done
        {pause(HAS_MENDED.name)}
    else
        touch fault; {REAL_GIT} add mender.txt; {REAL_GIT} commit -qm Draft
    fi
"""


def set_up(repo, last_fails):
    def worker(name, work="", code=0):
        steps = ["set -e", tally(), pause(f"{name} begins"), SIGN, work, pause(f"{name} has worked"), f"exit {code}"]
        repo.program(f"work-{name}", "\n".join(steps))

    worker("base")
    worker("declarer", f"cat base.txt; {COUNT}")
    worker("locker", f"conductor bus lock counter; {COUNT}")
    worker("slow", wait_until('[ -e "$FLAGS/fault-checked" ]'))
    worker("mender", MENDER)
    worker("last", "cat declarer.txt locker.txt mender.txt slow.txt", code=int(last_fails))
    repo.program("check", CHECK)

    repo.init_git()
    repo.write("counter", "0\n")
    repo.write("conductor/tracks/t/metadata.json", "{}\n")
    repo.plan(
        task("base", "exec work-base"),
        task("declarer", "exec work-declarer", deps="base", files="counter, declarer.txt"),
        task("locker", "exec work-locker", deps="base"),
        task("slow"),
        task("mender", deps="base"),
        task("last", deps="declarer, locker, slow, mender", retries=1),
    )
    repo.commit()
    leave_users_files(repo)
    pause_inside_git(repo, half_way_file="locker.txt")


def leave_users_files(repo):
    repo.write("loose", "mine\n")
    repo.write("README", "staged\n")
    repo.git("add", "README")


def git_calls(count, line="", task=""):
    """`count` must be no more than the calls that are sure to follow within the stage."""
    return [Step(line, task, call, side) for call in range(1, count + 1) for side in ("before", "after")]


START = git_calls(15)


def recovery_from(moment):
    """A merge that was cut short takes many more calls to finish."""
    return git_calls(40) if moment == HALF_MERGED else START


def starting(name):
    return [
        [Step("WORKER_DISPATCHED", name), Step("WORKER_STARTED", name)],
        git_calls(5, "WORKER_DISPATCHED", name),
        [Pause(f"{name} begins", name)],
        git_calls(7, "WORKER_STARTED", name),
    ]


def ending(name):
    return [
        [Pause(f"{name} has worked", name)],
        [*in_ref_update(f"the saving of the work of {name}"), Step("WORKER_EXITED", name)],
    ]


def checking(name):
    return [
        [*git_calls(7, "WORKER_EXITED", name), *git_calls(3, "CHECK_STARTED", name)],
        [Pause(f"{name} is being checked"), Step("CHECK_ENDED", name)],
    ]


def landing(name):
    return [
        [Step("LANDING", name), *git_calls(2, "LANDING", name), Step("TASK_COMPLETE", name)],
        [*in_ref_update(f"the landing of {name}"), Pause(f"git has prepared the dropping of the work of {name}")],
    ]


def whole_life(name):
    return [*starting(name), *ending(name), *checking(name), *landing(name)]


def stages(last_fails):
    """Each stage is over before the next begins. It lists groups of moments, and the groups are equally likely."""
    overlap = [
        *whole_life("declarer"),
        *whole_life("locker"),
        *ending("slow"),
        *checking("slow"),
        *landing("slow"),
        *starting("mender"),
        *ending("mender"),
        *checking("mender"),
        [Step("TASK_RETRY", "mender"), *git_calls(6, "TASK_RETRY", "mender")],
    ]
    failing = [*starting("last"), *ending("last"), [Step("TASK_RETRY", "last"), Step("TASK_FAILED", "last")]]
    return {
        "start": [START, *whole_life("base")],
        "overlap": overlap,
        "mending": [[HAS_MENDED], *landing("mender")],
        "last": failing if last_fails else whole_life("last"),
        "merge": [
            git_calls(24, "TASK_FAILED" if last_fails else "TASK_COMPLETE", "last"),
            [Step("MERGE_STARTED"), *git_calls(2, "MERGE_STARTED"), Step("MERGE_ENDED")],
            [HALF_MERGED, *in_ref_update("the move of main")],
        ],
    }
