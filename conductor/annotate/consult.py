"""Runs the annotating agent in a throwaway copy of the project."""

import asyncio
import tempfile
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from conductor.agents.choice import AgentChooser, Choice
from conductor.agents.prompts import Prompts
from conductor.agents.stream import Launch
from conductor.annotate.answer import BadAnswer, Proposal, read_answer
from conductor.annotate.rewrite import rewrite
from conductor.config import Settings
from conductor.errors import ConductorError
from conductor.files import decode
from conductor.journal.values import Exit, Usage
from conductor.plan.formats.known import require_comments
from conductor.plan.model import Plan, Task
from conductor.processes import new_token
from conductor.project import Track, git_top
from conductor.workers.confinement import Confinement, find_bubblewrap, why_it_cannot_work
from conductor.workers.job import Environment, Job, Step
from conductor.workers.pool import run_alone
from conductor.workspace.project_copy import copy_files, project_files

_LONGEST_REPLY = 1024 * 1024


class Annotation(NamedTuple):
    text: str
    plan: Plan
    proposals: list[Proposal]
    usage: Usage


def consult(track: Track, plan: Plan, settings: Settings, crosses_gates: bool) -> Annotation:
    """A bad answer goes back once, with its errors."""
    text, usage = decode(plan.source, plan.name).text, Usage()
    require_comments(plan.name, text)
    if not any(task.is_work for task in plan.tasks.values()):
        return Annotation(text, plan, [], usage)
    chooser = AgentChooser(settings)
    chooser.require(choice := chooser.choose())
    with tempfile.TemporaryDirectory(prefix="conductor-annotate-") as scratch:
        folder = Path(scratch).resolve() / "project"
        documents = _copy_project(track, folder)
        context = {
            "plan_path": documents[0],
            "documents": documents[1:],
            "plan_text": text,
            "crosses_gates": crosses_gates,
            "tasks": plan.tasks.values(),
        }
        context["notes"] = {task.id: _note(task) for task in plan.tasks.values()}
        errors: list[str] = []
        reply = ""
        for number in (1, 2):
            prompt = Prompts(track.root, settings.types).render(
                "annotate.md", errors=errors, last_reply=reply[-20000:], **context
            )
            exit = asyncio.run(
                _ask(
                    choice,
                    prompt,
                    folder,
                    settings,
                    _confinement(track, choice, settings, folder),
                    {"CONDUCTOR_TRACK": track.name, "CONDUCTOR_ATTEMPT": str(number)},
                )
            )
            if exit.code:
                remedy = (
                    choice.adapter.remedy
                    if choice.adapter and exit.failure and exit.failure.kind == "setup"
                    else ""
                )
                what = replace(exit, output=exit.output[-2000:]).describe()
                raise ConductorError(f"The agent {what}\n{remedy}".rstrip())
            reply, usage = exit.summary or exit.output, usage.plus(exit.usage)
            try:
                proposals = read_answer(reply, plan)
                return Annotation(
                    *rewrite(plan, text, proposals, track.root, crosses_gates), proposals, usage
                )
            except BadAnswer as bad:
                errors = bad.errors
    listed = "".join(f"\n  {error}" for error in errors[:20])
    raise ConductorError(
        f"The agent's answer was unusable twice, so nothing was changed:{listed}\n"
        "Try again, or another model."
    )


def _note(task: Task) -> str:
    if task.gate or not task.is_open:
        return f" ({'gate' if task.gate else task.state})"
    facts = [f"depends_on {task.declared_edges}"] * (
        task.deps is not None or bool(task.declared_edges)
    )
    facts += [f"files {task.files}"] * task.declares_files
    return f" (declared: {'; '.join(facts)})" if facts else ""


def _confinement(
    track: Track, choice: Choice, settings: Settings, folder: Path
) -> Confinement | None:
    """An ACP agent can be refused only what it asks for, and some do not ask."""
    if not choice.speaks_acp or settings.confine is False or why_it_cannot_work():
        return None
    checkout = (git_top(track.root) or track.root).resolve()
    if Path.home().resolve().is_relative_to(checkout):  # agents write to their home
        return None
    return Confinement(str(find_bubblewrap()), [str(checkout)], writable=[str(folder.parent)])


async def _ask(
    choice: Choice,
    prompt: str,
    folder: Path,
    settings: Settings,
    confinement: Confinement | None,
    env: Environment,
) -> Exit:
    scratch = folder.parent
    command = choice.command(Launch(str(folder), str(scratch), str(scratch), is_read_only=True))
    env = {**env, "CONDUCTOR_BUS": None, "CONDUCTOR_TRACK_DIR": None, "OLDPWD": None, **command.env}
    step = Step(command.arguments, env, prompt, choice.stream, confinement)
    log = str(scratch / "reply.log")
    job = Job(
        new_token(),
        [step],
        str(folder),
        log,
        settings.timeout,
        settings.stale_after,
        output_limit=_LONGEST_REPLY,
    )
    return await run_alone(job)


def _copy_project(track: Track, folder: Path) -> list[str]:
    """Returns the paths of the plan and its documents."""
    root = track.root
    own = {
        path: path.relative_to(root if path.is_relative_to(root) else track.folder)
        for path in [track.plan, *track.documents()]
    }
    names = {path: path.relative_to(root) for path in project_files(root, git_top(root))}
    copy_files(names | own, folder)
    return [str(name) for name in own.values()]
