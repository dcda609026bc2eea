"""A scratch project with its own home, driven through the installed command."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import textwrap
import time
from contextlib import suppress
from pathlib import Path

import psutil

CONDUCTOR = str(Path(sys.executable).with_name("conductor"))
PYTHON = shlex.quote(sys.executable)
SOURCE = Path(__file__).parent.parent
PATIENCE = 90


def link_tools(folder):
    """Workers find these and nothing else, so no test can reach an agent of the machine's."""
    names = (
        "sh bash git echo cat sleep touch mkdir rm mv cp ln chmod grep sed head tail ls env dirname basename uname ps"
    )
    for name in names.split():
        os.symlink(shutil.which(name), folder / name)
    return folder


def until(condition, what="a condition", timeout=PATIENCE):
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return value


def kill_together(processes):
    """They are frozen first, so that none lives to see another die and act on it."""
    for send in (psutil.Process.suspend, psutil.Process.kill):
        for process in processes:
            with suppress(psutil.Error):
                send(process)


def task(id, run=None, deps="none", title=None, **keys):
    """One line of a plan."""
    comments = {"deps": deps, "run": run, **keys}
    notes = " ".join(f"<!-- {key}: {value} -->" for key, value in comments.items() if value is not None)
    return f"- [ ] {title or f'Do {id}'} <!-- id: {id} --> {notes}\n"


def signal_(name):
    """Shell: raise a flag outside the project."""
    return f'touch "$FLAGS/{name}"'


def await_(*names):
    """Shell: wait for flags."""
    return "; ".join(f'until [ -e "$FLAGS/{name}" ]; do sleep 0.02; done' for name in names)


def once(name, first, later="true"):
    """Shell: one thing the first time, another from then on."""
    return f'if mkdir "$FLAGS/{name}" 2>/dev/null; then {first}; else {later}; fi'


def tally(name="$CONDUCTOR_TASK_ID"):
    """Shell: count a start; `Project.tallies` reads it."""
    return f'echo "{name}" >> "$FLAGS/tally"'


class Result:
    def __init__(self, code, out, err):
        self.code, self.out, self.err = code, out, err
        assert "Traceback" not in err, err

    @property
    def json(self):
        return json.loads(self.out)

    @property
    def tasks(self):
        return {task["id"]: task for task in self.json["tasks"]}

    @property
    def states(self):
        return {id: task["state"] for id, task in self.tasks.items()}

    def expect(self, code):
        assert code is None or self.code == code, f"exit {self.code}\n{self.err[-3000:]}\n{self.out[-3000:]}"
        return self


class Running:
    def __init__(self, project, command, env):
        self._files = [project.base / f"{len(project.started)}.{name}" for name in ("out", "err")]
        with self._files[0].open("w") as out, self._files[1].open("w") as err:
            self.process = subprocess.Popen(
                command, cwd=project.root, env=env, stdin=subprocess.DEVNULL, stdout=out, stderr=err
            )
        self.pid = self.process.pid

    def finish(self, code=0):
        self.process.wait(PATIENCE)
        return Result(self.process.returncode, *(file.read_text() for file in self._files)).expect(code)

    def errors(self):
        return self._files[1].read_text()

    def kill(self):
        self.process.kill()
        self.process.wait()


class Project:
    def __init__(self, base, tools):
        self.base = base.resolve()
        self.root, self.home, self.flags, self.bin, self.tmp = (
            self.base / name for name in ("my projéct", "home", "flags", "bin", "tmp")
        )
        for folder in (self.root, self.home, self.flags, self.bin, self.tmp):
            folder.mkdir()
        self.track = self.root / "conductor/tracks/t"
        self.bus = self.track / ".message-bus"
        self.started = []
        self.env = {
            "PATH": f"{self.bin}:{tools}",
            "HOME": str(self.home),
            "XDG_STATE_HOME": str(self.home / "state"),
            "TMPDIR": str(self.tmp),
            "LANG": "C.UTF-8",
            "GIT_CONFIG_NOSYSTEM": "1",
            "FLAGS": str(self.flags),
        }

    def write(self, name, text):
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else textwrap.dedent(text).encode())
        return path

    def read(self, name):
        return (self.root / name).read_text()

    def plan(self, *lines):
        return self.write(self.track / "plan.md", "".join(lines))

    @property
    def plan_text(self):
        return self.read(self.track / "plan.md")

    def program(self, name, script):
        path = self.write(self.bin / name, f"#!/bin/sh\n{textwrap.dedent(script)}\n")
        path.chmod(0o755)
        return path

    def run(self, *args, code=0, stdin="", cwd=None, env=None):
        done = subprocess.run(
            [CONDUCTOR, *map(str, args)],
            cwd=cwd or self.root,
            env=self.env | (env or {}),
            input=stdin,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=PATIENCE,
        )
        return Result(done.returncode, done.stdout, done.stderr).expect(code)

    def execute(self, *args, **options):
        return self.run("execute", "t", "--json", *args, **options)

    def status(self):
        return self.run("status", "t", "--json")

    def spawn(self, *command, env=None):
        self.started.append(Running(self, list(map(str, command)), self.env | (env or {})))
        return self.started[-1]

    def start(self, *args):
        return self.spawn(CONDUCTOR, "execute", "t", "--json", *args)

    def git(self, *args, cwd=None):
        done = subprocess.run(
            ["git", *map(str, args)], cwd=cwd or self.root, env=self.env, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def init_git(self):
        self.write(self.home / ".gitconfig", "[user]\nname = Test\nemail = test@example.invalid\n")
        self.git("init", "-q", "-b", "main")
        self.write("README", "start\n")
        self.commit()

    def commit(self, message="By the user"):
        self.git("add", "-A")
        self.git("commit", "-qm", message)

    def landed(self, ref="HEAD"):
        """The tasks in the history, oldest first."""
        return self.git("log", "--reverse", "--format=%(trailers:key=Conductor-Task,valueonly)", ref).split()

    def messages(self, type=None):
        found = []
        with suppress(FileNotFoundError):
            for line in (self.bus / "queue.jsonl").read_bytes().splitlines():
                with suppress(ValueError):
                    found.append(json.loads(line))
        return [message for message in found if isinstance(message, dict) and type in (None, message.get("type"))]

    def payloads(self, type):
        return [message["payload"] for message in self.messages(type)]

    def await_message(self, type, count=1):
        until(lambda: len(self.messages(type)) >= count, f"{count} of {type}")
        return self.payloads(type)

    def events(self):
        return sorted(path.stem for path in (self.bus / "events").glob("*.event"))

    def prompts(self, task_id):
        paths = self.bus.glob(f"logs/w*-{task_id}.prompt.md")
        return [path.read_text() for path in sorted(paths, key=lambda path: int(path.name[1:].split("-")[0]))]

    def flag(self, name):
        (self.flags / name).touch()

    def await_flag(self, *names):
        until(lambda: all((self.flags / name).exists() for name in names), f"the flags {names}")

    def tallies(self):
        path = self.flags / "tally"
        return path.read_text().split() if path.exists() else []

    def processes(self):
        """The live processes that this test has started, directly or not."""
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.environ().get("FLAGS") == str(self.flags) and process.pid != os.getpid():
                    found.append(process)
        return found

    def sleepers(self):
        return [
            process
            for process in psutil.process_iter(["name"])
            if process.info["name"] == "sleep" and process in self.processes()
        ]

    def kill_all(self):
        """SIGKILL for every process of this test, git included, as in a power cut."""
        while processes := self.processes():
            kill_together(processes)
        for running in self.started:
            running.kill()

    def close(self):
        """Ends what is left, and returns its command lines."""
        with suppress(AssertionError):
            until(lambda: not self.processes(), timeout=4)
        left = []
        for process in self.processes():
            with suppress(psutil.Error):
                left.append(process.cmdline())
                process.kill()
        for running in self.started:
            running.kill()
        return left
