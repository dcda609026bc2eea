"""A small process that owns one job's process tree, log and exit record at a time.

It says who it is, then reads jobs from stdin and answers on stdout. It needs nobody else: when the
orchestrator dies, it sees its job to the end, leaves the exit record and goes.
"""

import ctypes
import json
import os
import select
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

from msgspec.structs import replace

from conductor.agents.known import ADAPTERS, NESTING_MARKERS
from conductor.bus.mailbox import Activity, Mailbox
from conductor.journal.message import from_json, to_json
from conductor.journal.values import Exit, ExitCause, Failure
from conductor.processes import GIT_LOCATION, OWNER, Process, descendants, end_all, owned_by
from conductor.workers.job import Job, Step
from conductor.workers.output import Output
from conductor.workers.scratch import remove_scratch, scratch_folder
from conductor.workers.watch import TICK, Reason, Watch

_PR_SET_CHILD_SUBREAPER = 36
_BETWEEN_COUNTS = 1.0
_CANCEL_GRACE = 2.0


def _adopt_orphans() -> bool:
    """On Linux, makes every descendant stay ours, however it detaches itself."""
    if sys.platform != "linux":
        return False
    return bool(ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0) == 0)


def _cpu_seconds() -> float:
    """What our descendants have used, with the children that they have waited for."""
    import psutil

    total = 0.0
    for process in descendants(os.getpid()):
        with suppress(psutil.Error):
            total += sum(psutil.Process(process.pid).cpu_times()[:4])
    return total


def _can_start(program: str, folder: str, env: dict[str, str]) -> bool:
    path = os.pathsep.join(os.path.join(folder, entry) for entry in os.get_exec_path(env))
    return bool(
        shutil.which(os.path.join(folder, program) if "/" in program else program, path=path)
    )


def _either(earlier: Exit, latest: Exit) -> bool | None:
    """Were tools used? A step that does not tell may have done all the work."""
    answers = (earlier.has_used_tools, latest.has_used_tools)
    return True if True in answers else None if None in answers else False


def _cancel_first(pid: int, pause: Callable[[float], None]) -> None:
    """Gives one of our processes a head start on the signal that all of them will get."""
    if (process := Process.of(pid)) in descendants(os.getpid()):
        process.send(signal.SIGTERM)
        deadline = time.monotonic() + _CANCEL_GRACE
        while process.is_alive() and time.monotonic() < deadline:
            pause(0.02)


class Supervisor:
    """Takes jobs one after another, until it is told to stop or its caller has gone."""

    def __init__(self) -> None:
        self.is_stopping = False
        self.keeps_orphans = _adopt_orphans()
        self.environment = {
            k: v for k, v in os.environ.items() if k not in (*NESTING_MARKERS, *GIT_LOCATION)
        }
        self.alarm, bell = os.pipe()
        os.set_blocking(bell, False)
        signal.set_wakeup_fd(bell, warn_on_full_buffer=False)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            signal.signal(number, lambda *_: setattr(self, "is_stopping", True))

    def serve(self) -> None:
        os.write(1, json.dumps(Process.of(os.getpid())).encode())
        while not self.is_stopping:
            if self.alarm in select.select([0, self.alarm], [], [])[0]:
                os.read(self.alarm, 4096)
                continue
            line = sys.stdin.buffer.readline()
            if not line.endswith(b"\n"):
                return
            reply = json.dumps(self._run(from_json(json.loads(line), Job))).encode() + b"\n"
            while reply:
                reply = reply[os.write(1, reply) :]

    def _run(self, job: Job) -> object:
        mailbox = Mailbox(Path(job.mailbox)) if job.mailbox else None
        try:
            scratch_folder(job.token).mkdir(mode=0o700)
            if mailbox:
                mailbox.path.mkdir(parents=True, exist_ok=True)
                for name, text in job.files.items():
                    if "/" in name:
                        (mailbox.path / name).parent.mkdir(parents=True, exist_ok=True)
                    (mailbox.path / name).write_text(text, "utf-8", "replace")
            exit = self._run_steps(job, mailbox)
            if mailbox:
                mailbox.set_exit(exit)
            return to_json(exit)
        except OSError as error:
            return {"os_error": [error.errno, error.strerror, error.filename or job.log]}
        finally:
            remove_scratch(job.token)

    def _run_steps(self, job: Job, mailbox: Mailbox | None) -> Exit:
        watch = Watch(job, time.monotonic())
        exit = Exit(ExitCause.EXITED, 0)
        for index, step in enumerate(job.steps):
            if index and mailbox:
                mailbox.clear_verdict()
            latest = _StepRun(self, job, step, mailbox).run(watch)
            exit = replace(
                latest,
                step=index,
                usage=exit.usage.plus(latest.usage),
                summary=latest.summary or exit.summary,
                verdict=latest.verdict or exit.verdict,
                denied=exit.denied + latest.denied,
                left_running=exit.left_running + latest.left_running,
                has_used_tools=_either(exit, latest) if index else latest.has_used_tools,
            )
            if exit.code:
                break
        return exit


class _StepRun:
    """One step's process tree, from its start until none of it is left."""

    def __init__(
        self, supervisor: Supervisor, job: Job, step: Step, mailbox: Mailbox | None
    ) -> None:
        self._supervisor = supervisor
        self._job = job
        self._step = step
        self._mailbox = mailbox
        self._agent = ADAPTERS[step.agent]() if step.agent in ADAPTERS else None
        self._output = Output(job.log, self._agent)
        self._pipes: list[int] = []
        self._code: int | None = None
        self._has_children = True
        self._activity: Activity | None = None

    def run(self, watch: Watch) -> Exit:
        with ExitStack() as stack:
            stack.callback(self._output.close)
            try:
                self._child = self._spawn(stack)
            except (FileNotFoundError, PermissionError, NotADirectoryError, ValueError) as error:
                return Exit(ExitCause.UNSTARTABLE, output=str(error))
            try:
                reason = self._follow(watch)
                # Noted now: some programs answer SIGTERM with an error of their own.
                failure = self._failure(reason)
                left_running = tuple(self._agent.background) if self._agent else ()
            finally:
                self._end_tree()
        if self._agent:
            self._agent.look_up_usage()
            if not reason and self._code is not None:
                failure = self._agent.conclude(self._code)
        return replace(self._report(reason, failure), left_running=left_running if reason else ())

    def _failure(self, reason: Reason | None) -> Failure | None:
        if not self._agent:
            return None
        return self._agent.failure or (self._agent.retrying if reason == "refused" else None)

    def _spawn(self, stack: ExitStack) -> "subprocess.Popen[bytes]":
        job, step = self._job, self._step
        own = {OWNER: job.token, "PWD": job.folder, "TMPDIR": str(scratch_folder(job.token))}
        env = {
            k: v
            for k, v in {**self._supervisor.environment, **step.env, **own}.items()
            if v is not None
        }
        stdin = Path(
            os.devnull if step.prompt is None else job.log.removesuffix(".log") + ".prompt.md"
        )
        if step.prompt is not None:
            stdin.write_text(step.prompt, "utf-8", "replace")
        argv, env = self._agent.prepare(step.argv, env) if self._agent else (step.argv, env)
        if step.confinement and _can_start(argv[0], job.folder, env):  # else Popen says why not
            argv = step.confinement.around(argv, scratch_folder(job.token))
        with ExitStack() as theirs:
            ends = []
            for _ in range(2 if self._agent else 1):
                ours, end = os.pipe()
                stack.callback(os.close, ours)
                theirs.callback(os.close, end)
                self._pipes.append(ours)
                ends.append(end)
            return subprocess.Popen(
                argv,
                cwd=job.folder,
                env=env,
                stdin=theirs.enter_context(stdin.open("rb", buffering=0)),
                stdout=ends[0],
                stderr=ends[-1],
                start_new_session=True,
            )

    def _follow(self, watch: Watch) -> Reason | None:
        """Returns why the step must be ended, or None if it ended by itself."""
        mailbox, agent = self._mailbox, self._agent
        next_look = next_count = time.monotonic() + 0.02
        cpu_seconds = 0.0
        while self._code is None:
            self._pump(max(next_look - time.monotonic(), 0))
            if self._supervisor.is_stopping and self._code is None:
                has_said_all = (agent and agent.is_finished) or (mailbox and mailbox.verdict())
                return (
                    "finished" if has_said_all and self._step is self._job.steps[-1] else "stopped"
                )
            if (now := time.monotonic()) >= next_look and self._code is None:
                next_look = now + TICK
                if agent and now >= next_count:
                    next_count = now + _BETWEEN_COUNTS
                    agent.look_up_usage()
                    cpu_seconds = _cpu_seconds() if agent.is_resting else 0.0
                signs = (
                    agent.progress if agent else self._output.size,
                    mailbox and mailbox.last_beat(),
                )
                has_verdict = bool(mailbox and mailbox.verdict())
                if reason := watch.reason_to_end(now, signs, has_verdict, agent, cpu_seconds):
                    return reason
                self._publish_activity()
        return None

    def _publish_activity(self) -> None:
        agent = self._agent
        doing = agent.activity if agent else self._output.ending(200).rpartition("\n")[2]
        activity = Activity(doing, agent.usage if agent else None, Process.of(self._child.pid))
        if self._mailbox and activity != self._activity:
            self._activity = activity
            with suppress(FileNotFoundError):
                self._mailbox.set_activity(activity)

    def _pump(self, timeout: float) -> bool:
        """Moves output to the log and notes deaths. False if there was nothing to do."""
        supervisor = self._supervisor
        caller = [] if self._job.outlives_caller or supervisor.is_stopping else [0]
        readable = select.select([*self._pipes, supervisor.alarm, *caller], [], [], timeout)[0]
        for pipe in readable:
            data = os.read(pipe, 1 << 16)
            if pipe == supervisor.alarm:
                self._reap()
            elif pipe == 0:
                supervisor.is_stopping = True
            else:
                if not data:
                    self._pipes.remove(pipe)
                self._output.take(pipe, data)
        return bool(readable)

    def _reap(self) -> None:
        try:
            while (dead := os.waitpid(-1, os.WNOHANG))[0]:
                if dead[0] == self._child.pid:
                    self._code = self._child.returncode = os.waitstatus_to_exitcode(dead[1])
        except ChildProcessError:
            self._has_children = False

    def _end_tree(self) -> None:
        def pause(seconds: float) -> None:
            deadline = time.monotonic() + seconds
            with suppress(OSError):  # a full disk must not keep a process alive
                while (left := deadline - time.monotonic()) > 0:
                    self._pump(left)

        if self._agent and self._agent.cancelling_pid and self._code is None:
            _cancel_first(self._agent.cancelling_pid, pause)
        if not self._supervisor.keeps_orphans:
            end_all(lambda: descendants(os.getpid()) | owned_by(self._job.token), pause)
        elif self._has_children:
            end_all(lambda: descendants(os.getpid()), pause)
        self._reap()
        deadline = time.monotonic() + 1
        while self._pipes and time.monotonic() < deadline and self._pump(0):
            pass

    def _report(self, reason: Reason | None, failure: Failure | None) -> Exit:
        agent, job = self._agent, self._job
        verdict = self._mailbox.verdict() if self._mailbox else None
        output = self._output.ending(job.output_limit)
        exit = Exit(ExitCause.EXITED, output=output, verdict=verdict)
        if failure and verdict and verdict.kind == "complete":
            # The work was done by then: only its last words were lost.
            failure, reason = None, "finished"
        if agent:
            # A stream may hold anything where text belongs, and the exit must fit its type.
            exit = replace(
                exit,
                summary=str(agent.summary)[-job.output_limit :],
                usage=agent.usage,
                failure=failure and failure._replace(message=str(failure.message)),
                denied=tuple(map(str, agent.denied)),
                has_used_tools=agent.has_used_tools,
            )
        match reason:
            case "timeout":
                return replace(exit, cause=ExitCause.TIMEOUT, seconds=job.timeout)
            case "stale":
                return replace(exit, cause=ExitCause.STALE, seconds=job.stale_after or 0)
            case "stopped":
                return replace(exit, cause=ExitCause.STOPPED)
            case "refused":
                return exit
        code = 0 if reason == "finished" else self._code
        has_given_up = verdict is not None and verdict.kind != "complete"
        return replace(exit, code=code or int(bool(exit.failure) or has_given_up))
