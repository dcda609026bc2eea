"""Moments of a run that can be named beforehand. The run is held at one until the test lets it pass.

A moment is prepared before the first run, and armed once the moment before it has passed.
"""

import re
import shlex
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

REAL_GIT = shlex.quote(shutil.which("git"))


def flag_lines(repo, name):
    path = repo.flags / name
    return path.read_text().split() if path.exists() else []


def journal(repo):
    path = repo.bus / "queue.jsonl"
    return path.read_bytes() if path.exists() else b""


def wait_until(condition):
    """Shell. Several of these wait at once, and at a faster pace they would cost more than the run."""
    return f"until {condition}; do sleep 0.1; done"


def pause(name):
    """Shell: the place of `Pause(name)`."""
    flag = f'"$FLAGS/pause: {name}"'
    return f'if [ -e {flag} ]; then echo $$ >> "$FLAGS/paused: {name}"; {wait_until(f"[ ! -e {flag} ]")}; fi'


@dataclass(frozen=True)
class Pause:
    """Inside a worker, a check or git."""

    name: str
    task: str = ""

    def __str__(self):
        return f"when {self.name}"

    def prepare(self, repo):
        # Already now: a worker runs on while no orchestrator is there.
        repo.flag(f"pause: {self.name}")

    def arm(self, repo):
        pass

    def waiting_process(self, repo):
        """None if an earlier kill has ended it. Its successor will wait in the same place."""
        pids = flag_lines(repo, f"paused: {self.name}")
        return next((process for process in repo.processes() if str(process.pid) in pids), None) if pids else None

    def has_come(self, repo):
        return self.waiting_process(repo) is not None

    def let_pass(self, repo):
        (repo.flags / f"pause: {self.name}").unlink()


@dataclass(frozen=True)
class Step:
    """A journal line, or a git call counted from that line. With no line, from the start of the run."""

    line: str = ""
    task: str = ""
    git_call: int = 0
    side: str = "before"

    def __str__(self):
        origin = f"{self.line} of {self.task}" if self.task else self.line or "the start"
        return f"{self.side} git call {self.git_call} from {origin}" if self.git_call else f"at {origin}"

    def prepare(self, repo):
        pass

    def arm(self, repo):
        # A folder for each arming, as a call that an earlier one held may outlive its run.
        folder = repo.flags / f"step-{len(list(repo.flags.glob('step-*')))}"
        folder.mkdir()
        of_task = f'.*"task_id": ?"{self.task}"' if self.task else ""
        pattern = f'"type": ?"{self.line}"{of_task}' if self.line else ""
        first_held = self.git_call if self.git_call and self.side == "before" else self.git_call + 1
        rule = [folder.name, first_held, self.git_call, self.first_byte(repo) + 1, pattern]
        (folder / "rule").write_text("".join(f"{line}\n" for line in rule))
        (repo.flags / "step").symlink_to(folder)

    def first_byte(self, repo):
        return 0

    def has_come(self, repo):
        if self.git_call:
            return (repo.flags / "step" / f"{self.side}-{self.git_call}").exists()
        *_, first_byte, pattern = (repo.flags / "step/rule").read_text().splitlines()
        return re.search(pattern.encode(), journal(repo)[int(first_byte) - 1 :]) is not None

    def let_pass(self, repo):
        repo.flag("step/passed")
        (repo.flags / "step").unlink()


class NextStep(Step):
    """The same, of a line that is written after the arming."""

    def first_byte(self, repo):
        return len(journal(repo))


@dataclass(frozen=True)
class CommandStep:
    """Inside a person's command, which has to be started through `program`."""

    number: int

    def __str__(self):
        return f"before step {self.number} of the command"

    @property
    def program(self):
        return sys.executable, Path(__file__).with_name("crash_command.py"), self.number

    def prepare(self, repo):
        pass

    def arm(self, repo):
        pass

    def has_come(self, repo):
        return (repo.flags / "command is held").is_symlink()

    def let_pass(self, repo):
        (repo.flags / "command is held").unlink()


@dataclass(frozen=True)
class Instant:
    """Needs no holding."""

    name: str

    def __str__(self):
        return self.name

    def prepare(self, repo):
        pass

    arm = let_pass = prepare

    def has_come(self, repo):
        return True


JUST_BEFORE, JUST_AFTER = Instant("just before"), Instant("just after")


def counting_git(repo):
    """A `git` that serves `Step`. Returns the environment of a run that uses it, so the test's own calls do not."""
    hold, queue = wait_until('[ -e "$FLAGS/$step/passed" ]'), shlex.quote(str(repo.bus / "queue.jsonl"))
    script = f"""
        {{ read -r step; read -r first_held; read -r last; read -r from; read -r pattern; }} 2>/dev/null < "$FLAGS/step/rule" &&
            {{ [ -z "$pattern" ] || tail -c +$from {queue} 2>/dev/null | grep -Eq "$pattern"; }} ||
            exec {REAL_GIT} "$@"
        call=1
        until [ ! -e "$FLAGS/$step/before-$call" ] && mkdir "$FLAGS/$step/before-$call" 2>/dev/null; do
            call=$((call + 1))
        done
        if [ $call -ge $first_held ]; then {hold}; fi
        {REAL_GIT} "$@"
        code=$?
        if [ $call = $last ]; then touch "$FLAGS/$step/after-$call"; {hold}; fi
        exit $code
    """
    return {"PATH": f"{repo.program('counting/git', script).parent}:{repo.env['PATH']}"}


HALF_MERGED = Pause("the final merge has written some of the files")


def in_ref_update(deed):
    """The pauses of `pause_inside_git`: while git holds the ref's lock, and once it has let go."""
    return [Pause(f"git has {state} {deed}") for state in ("prepared", "committed")]


def pause_inside_git(repo, half_way_file):
    """Hooks into the user's repository, where a task is known by the file TASK.txt that it writes."""
    hook = f"""
        task_of() {{ {REAL_GIT} diff-tree --no-commit-id --name-only "$1" -- '*.txt' | sed 's/.txt$//'; }}
        while read -r old new ref; do
            case "$ref $new" in
                "refs/conductor/"*" 0000000000"*) deed="the dropping of the work of $(task_of "$ref" 2>/dev/null)" ;;
                refs/conductor/*) deed="the saving of the work of $(task_of "$new")" ;;
                "refs/heads/conductor/t "*) deed="the landing of $(task_of "$new")" ;;
                "refs/heads/main "*) deed="the move of main" ;;
                *) continue ;;
            esac
            {pause("git has $1 $deed")}
        done
    """
    repo.program(repo.root / ".git/hooks/reference-transaction", hook)
    is_in_checkout = f"[ . -ef {shlex.quote(str(repo.root))} ]"
    repo.program("smudge", f"if {is_in_checkout}; then {pause(HALF_MERGED.name)}; fi; exec cat")
    repo.write(".git/info/attributes", f"{half_way_file} filter=pausing\n")
    repo.git("config", "filter.pausing.smudge", "smudge")
