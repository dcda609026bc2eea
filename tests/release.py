"""The release that wrote format 1, taken from the project's history."""

import subprocess
import sys

from harness import SOURCE

COMMIT = "e3562659b3189656ec6b6c5566f75ab7e3ed06d4"
FIXTURES = SOURCE / "tests/fixtures/format-1"
PLACEHOLDER = "/scratch"  # stands in recorded files for the folder that they were recorded in


def is_in_history():
    found = subprocess.run(["git", "cat-file", "-e", f"{COMMIT}^{{commit}}"], cwd=SOURCE, capture_output=True)
    return found.returncode == 0


def install(folder):
    """Unpacks the release's package into the folder, and returns the command line that runs it."""
    archive = subprocess.run(["git", "archive", COMMIT, "conductor"], cwd=SOURCE, stdout=subprocess.PIPE, check=True)
    subprocess.run(["tar", "-xf", "-", "-C", folder], input=archive.stdout, check=True)
    script = folder / "release.py"
    # Python looks in a script's own folder first, and so passes over the installed package.
    script.write_text(
        "import conductor.cli\n"
        f"assert conductor.cli.__file__.startswith({str(folder)!r}), conductor.cli.__file__\n"
        "conductor.cli.main()\n"
    )
    return [sys.executable, script]


def identities(project):
    """What ties each task to its records, from the last reading of the plan."""
    tasks = project.payloads("PLAN_READ")[-1]["tasks"]
    return [{key: task[key] for key in ("id", "digest", "gist")} for task in tasks]
