"""Records tests/fixtures/format-1 by running the release that wrote that format.

    .venv/bin/python scripts/record_format_1.py

Only what is not stored yet is recorded: a fixture is never replaced to make a test pass.
"""

import json
import re
import signal
import socket
import sys
import tempfile
from pathlib import Path

import psutil

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

import release
from harness import SOURCE, Project, await_, link_tools, once, signal_, task, until

DASK = Path(sys.executable).with_name("dask")
STREAMS = SOURCE / "tests/fixtures/streams"
FOREVER = "sleep 300"


class Recording(Project):
    """A project that the release drives."""

    def __init__(self, base, tools, command):
        super().__init__(base, tools)
        self.command = command

    def run(self, *args, code=0):
        return self.spawn(*self.command, *args).finish(code)

    def start(self, *args):
        return self.spawn(*self.command, "execute", "t", "--json", *args)

    def claude(self, **script_by_task):
        """In a script, `replay NAME` prints what the real program once did."""
        cases = "\n".join(f"{name}) {script};;" for name, script in script_by_task.items())
        replay = f'replay() {{ cat "{STREAMS}/claude-$1.log"; }}'
        self.program(
            "claude", f"{replay}\ncat > /dev/null\ncase $CONDUCTOR_TASK_ID in\n{cases}\nesac"
        )

    def edit_plan(self, old, new):
        assert old in self.plan_text
        self.plan(self.plan_text.replace(old, new))

    def store(self, folder):
        files = {
            "status.json": json.dumps(self.status().json, indent=1) + "\n",
            "plan.md": self.plan_text,
        }
        files |= {
            path.relative_to(self.bus): path.read_text() for path in self.bus.rglob("queue.jsonl")
        }
        for name, text in files.items():
            self.write(folder / name, self.without_this_machine(text).encode())

    def without_this_machine(self, text):
        text = text.replace(str(self.base), release.PLACEHOLDER).replace(
            f"@{socket.gethostname()}", "@host"
        )
        text = re.sub(
            r'(\[\d+, ")[0-9a-f]{8}:', r"\g<1>00000000:", text
        )  # a process is named with its boot's id
        for private in (SOURCE, self.base.parent, sys.prefix, socket.gethostname()):
            assert not re.search(rf"(?<!\w){re.escape(str(private))}(?!\w)", text), (
                f"{private} would be stored"
            )
        return text


def await_landing(name):
    return f"conductor bus wait TASK_COMPLETE_{name} > /dev/null"


def landed(project):
    """Worktrees, checks, a unit, a gate, a deadlock and conflicts.

    Ends with all done and merged.
    """

    def crossing(own, other):
        return (
            f"conductor bus lock {own} && {signal_(own)}; {await_(other)}; "
            f"conductor bus lock {other} && touch {own}"
        )

    conflicting = f"{await_landing('first')}; echo rival > contested"
    project.init_git()
    project.claude(
        rival=(
            f"{once('rival', conflicting, once('careless', 'true', 'echo both > contested'))}; "
            "replay ok"
        ),
        tests="touch tests; replay ok",
        asker=once(
            "asked", "conductor bus ask 'Which colour?'", "conductor bus complete --no-change"
        )
        + "; replay ok",
    )
    project.plan(
        task(
            "first",
            f"{await_('rival', 'follower')}; echo first > contested; touch stray",
            files="declared",
        ),
        task("rival", estimated_duration="1m"),
        task(
            "follower",
            f"{signal_('follower')}; {await_landing('first')}; "
            "conductor bus lock stray spare && echo more > stray && "
            "conductor bus unlock stray spare && conductor bus progress 50 Halfway && "
            "conductor bus complete --summary 'Caught up'",
        ),
        task("left", crossing("x", "y")),
        task("right", crossing("y", "x")),
        task("tests", deps="rival", lands_with="code"),
        task("code", "touch code", deps="tests", verify="test -e tests -a -e code"),
        task("asker", deps="code"),
        task("gate", deps="code", gate="true"),
        "- [ ] Follow the gate <!-- run: touch last -->\n",
    )
    project.commit()
    project.execute("--verify", "true", code=3)
    project.run("approve", "t", "asker", "--note", "Blue")
    project.execute("--verify", "true", "--only", "asker")
    project.run("approve", "t", "gate")
    project.execute("--verify", "true")


def agents(project):
    """Each way in which an agent fails, and each limit on a run.

    Ends at the deadline, with the agent paused.
    """
    project.init_git()
    project.plan(
        *(task(name, retries=0) for name in ("paid", "denied", "broken", "unknown", "limited"))
    )
    project.write(project.bin / "claude", "#!/missing\n").chmod(0o755)
    project.execute("--only", "paid", code=2)
    project.claude(
        paid="touch paid; replay ok",
        denied="replay denied",
        broken="replay quota | sed 's/429/500/g; s/rate_limit/server_error/g'; exit 1",
        unknown="replay 401; exit 1",
        limited="touch draft; replay quota; exit 1",
    )
    project.execute("-j", "1", "--budget", "0.001", code=3)
    project.execute("--max-tokens", "10", code=3)
    project.execute("--only", "unknown", code=2)
    project.execute(
        "--only", "denied", "--only", "broken", "--only", "limited", "--deadline", "5s", code=1
    )


def shared(project):
    """Outside git: commands that fail, and what a person does to a plan. Ends by --fail-fast."""
    project.plan(
        task(
            "writer",
            "touch out; conductor bus post TASK_COMPLETE; conductor bus post OWN_TYPE",
            files="out",
        ),
        task("slow", FOREVER, timeout="0.2s", retries=1),
        task("silent", FOREVER, stale_after="0.2s"),
        task("quitter", "conductor bus fail 'No way' --final"),
        task("behind", "true", deps="quitter"),
        task("unchecked", "true", verify="echo wrong; false"),
        task(
            "impatient",
            f"conductor bus lock resource:db --timeout 0.2s; {signal_('refused')}; {await_('go')}",
        ),
        task("unwanted", "true", deps="impatient"),
        task("held", "true").replace("[ ]", "[!]"),
        task("ticked", "true").replace("[ ]", "[x]"),
    )
    project.run("bus", "lock", "resource:db", "--track", "t", "--worker", "me")
    run = project.start("--retries", "0", "--defer-gates")
    project.await_flag("refused")
    project.await_message("TASK_FAILED", 4)
    project.edit_plan("[ ] Do unwanted", "[-] Do unwanted")
    project.await_message("TASK_SKIPPED")
    project.flag("go")
    run.finish(1)
    project.run("bus", "unlock", "resource:db", "--track", "t", "--worker", "me")
    project.run("reset", "t", "writer")
    project.execute("--only", "behind", "--fail-fast", code=1)


def crashed(project):
    """A bad set-up, stops, crashes, an edit and dropped work.

    Ends in a crash, with a worker and a check in flight.
    """

    def start_and_await(*flags):
        for flag in flags:
            (project.flags / flag).unlink(missing_ok=True)
        run = project.start()
        project.await_flag(*flags)
        return run

    def supervisor_of(name):
        starts = [start for start in project.payloads("WORKER_STARTED") if start["task_id"] == name]
        return psutil.Process(starts[-1]["address"]["supervisor"][0])

    project.init_git()
    project.plan(task("long", f"touch draft; {signal_('long')}; {FOREVER}"))
    project.write("conductor.toml", "setup = 'false'")
    project.execute(code=2)
    project.write("conductor.toml", "")

    run = start_and_await("long")
    run.process.send_signal(signal.SIGINT)
    run.finish(130)
    project.run("clean", "t", "--yes")

    start_and_await("long").kill()
    project.run("stop", "t")

    run = start_and_await("long")
    (project.flags / "long").unlink()
    supervisor_of("long").kill()
    project.await_flag("long")
    run.kill()
    supervisor_of("long").kill()
    start_and_await("long").kill()

    project.edit_plan("Do long", "Do longer")
    project.plan(
        project.plan_text,
        task("checked", "touch checked", verify=f"{signal_('checking')}; {FOREVER}"),
    )
    start_and_await("long", "checking").kill()


def unmerged(project):
    """A conflict while waiting for a lock, and merges that do not happen.

    Ends with the merge left to a person.
    """
    project.init_git()
    late = f"echo late > file; {await_landing('early')}; conductor bus lock file"
    early = f"{await_('late')}; echo early > file"
    project.plan(task("early", early), task("late", once("late", late, "echo late >> file")))
    project.execute("--no-merge")
    hook = project.root / ".git/hooks/reference-transaction"
    project.write(hook, "#!/bin/sh\n! grep -q refs/heads/main\n").chmod(0o755)
    project.execute(code=3)
    hook.unlink()
    project.write("file", "the user's\n")
    project.execute(code=3)


def cluster(project):
    """Two hosts on loopback, of which one dies. Ends with a task failed after its retry."""
    project.init_git()
    project.plan(
        task(
            "moved",
            once(
                "first",
                FOREVER,
                "conductor bus lock file && conductor bus progress 50 && touch file",
            ),
        ),
        task("failing", "touch draft; false", deps="moved", retries=1),
    )
    contact = project.base / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    package = {"PYTHONPATH": str(project.command[-1].parent)}
    project.spawn(
        DASK, "scheduler", *local, "--port", "0", "--scheduler-file", contact, env=package
    )
    until(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"), "the scheduler")
    address, hosts = json.loads(contact.read_text())["address"], {}
    for name in ("one", "two"):
        env = package | {"XDG_STATE_HOME": str(project.base / name)}
        hosts[name] = project.spawn(
            DASK, "worker", address, *local, "--no-nanny", "--name", name, env=env
        )
    until(lambda: all("Registered to" in host.errors() for host in hosts.values()), "the hosts")
    run = project.start("--cluster", address, "--verify", "true")
    project.await_flag("first")
    hosts[project.payloads("WORKER_STARTED")[0]["host"].partition("@")[0]].kill()
    run.finish(1)


def batch(project):
    """An agent makes a batch, changes its second call, and fails."""
    project.plan(task("caller"))
    project.write("conductor.toml", "[tools.echo]\ncommand = ['cat']")
    for name, numbers in (("first.json", (1, 2)), ("changed.json", (1, 3))):
        calls = [
            {"type": "tool_use", "id": f"c{i}", "name": "echo", "input": {"n": n}}
            for i, n in enumerate(numbers)
        ]
        project.write(name, json.dumps(calls))
    agent = "conductor batch first.json; conductor batch changed.json; false"
    project.execute("--worker-cmd", agent, "--retries", "0", code=1)


def record_identities(project, plan):
    project.plan(plan.read_text())
    project.run("reset", "t", project.run("plan", "t", "--json").json["tasks"][0]["id"])
    lines = ",\n".join(f" {json.dumps(identity)}" for identity in release.identities(project))
    plan.with_suffix(".json").write_text(f"[\n{lines}\n]\n")


def main():
    with tempfile.TemporaryDirectory() as scratch:

        def folder(name):
            path = Path(scratch, name).resolve()
            path.mkdir()
            return path

        tools, command = link_tools(folder("tools")), release.install(folder("release"))
        for plan in sorted(release.FIXTURES.glob("plans/*.md")):
            if not plan.with_suffix(".json").exists():
                record_identities(Recording(folder(plan.name), tools, command), plan)
                print(f"Recorded {plan.name}")
        for scenario in (landed, agents, shared, crashed, unmerged, cluster, batch):
            name = scenario.__name__
            if not (release.FIXTURES / "runs" / name).exists():
                project = Recording(folder(name), tools, command)
                try:
                    scenario(project)
                    project.store(release.FIXTURES / "runs" / name)
                finally:
                    project.close()
                print(f"Recorded {name}")


if __name__ == "__main__":
    main()
