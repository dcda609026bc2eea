"""`init`, `doctor` and `skill install`."""

from pathlib import Path
from typing import Annotated

import typer

from conductor.cli import options as o
from conductor.views.lines import Line

skill = typer.Typer(help="The skills that teach an agent to use Conductor.", no_args_is_help=True)


def init(
    here: Annotated[
        bool, typer.Option("--here", help="In this folder of a monorepo, not at the top.")
    ] = False,
    as_json: o.AsJson = False,
) -> None:
    """Write a commented conductor.toml and a starter track. Overwrites nothing."""
    from conductor.config import FILE_NAME
    from conductor.onboarding.python_project import packaging_caveat
    from conductor.onboarding.starter import write_starter
    from conductor.onboarding.toolchains import propose
    from conductor.project import find_root

    root = Path.cwd().resolve() if here else find_root()
    files = write_starter(root)
    notes = [caveat] if (caveat := packaging_caveat(root)) else []
    if files[FILE_NAME] and not propose(root).verify:
        notes.append("No tests were found, so `verify` is not set, and no task would be checked.")
    lines = [f"{'Wrote' if is_new else 'Kept'} {path}" for path, is_new in files.items()]
    value = {
        "written": [path for path in files if files[path]],
        "kept": [path for path in files if not files[path]],
        "notes": notes,
    }
    o.answer(
        as_json,
        value,
        [
            *lines,
            *(f"note: {note}" for note in notes),
            "Next: check `verify` in conductor.toml, then run `conductor doctor --deep` and "
            "`conductor plan TRACK`.",
        ],
    )


def doctor(
    deep: Annotated[
        bool,
        typer.Option(
            "--deep", help="Also try `setup`, `verify` and commit hooks in a fresh folder."
        ),
    ] = False,
    as_json: o.AsJson = False,
) -> None:
    """Check git, agents, the config and each track's bus. Exits 2 if a run could not work."""
    from conductor.onboarding.doctor import examine
    from conductor.project import find_root

    findings = list(examine(find_root(), deep))
    is_well = all(finding.level != "fault" for finding in findings)
    styles = {"ok": "green", "note": "yellow", "fault": "red"}
    lines = [
        Line(f"{level:<5} {subject}: {text}", styles[level]) for level, subject, text in findings
    ]
    o.answer(as_json, {"ok": is_well, "checks": [finding._asdict() for finding in findings]}, lines)
    raise typer.Exit(0 if is_well else 2)


@skill.command()
def install(
    user: Annotated[
        bool, typer.Option("--user", help="Into your home folder, not the project.")
    ] = False,
    force: Annotated[
        bool, typer.Option("--force", help="Overwrite edited skills unasked.")
    ] = False,
    as_json: o.AsJson = False,
) -> None:
    """Put the skills in .claude/skills and .agents/skills."""
    from conductor.onboarding.skills import install_skills
    from conductor.project import find_root

    results = install_skills(
        Path.home() if user else find_root(),
        lambda path: force or o.confirm(f"{path} has been edited. Overwrite it?"),
    )
    hints = {"kept": " (edited; --force overwrites it)"}
    o.answer(
        as_json,
        results,
        [f"{result:<9} {path}{hints.get(result, '')}" for path, result in results.items()],
    )
