"""Reads and executes a folder of real plans, and compares the result with the folder's index.

    python scripts/check_plans.py FOLDER

FOLDER/index.json lists {"file", "path", "tasks", "done", "ambiguous"} for each plan, where `path`
is its place in the repository that it came from. Each runs in a scratch repository with a stand-in
worker and --defer-gates.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

CONDUCTOR = [sys.executable, "-m", "conductor"]
WORKER = 'cat > "done-$CONDUCTOR_TASK_ID"'


def without_marks(plan: bytes) -> bytes:
    return re.sub(rb"\[[ xX~/]\] ?| <!-- [0-9a-f]{7} -->", b"", plan)


def check(entry: dict[str, Any], original: bytes, scratch: Path) -> str | None:
    """What is wrong, if anything."""
    project = scratch / "project"
    plan = project / entry["path"]
    plan.parent.mkdir(parents=True)
    plan.write_bytes(original)
    env = os.environ | {"XDG_STATE_HOME": str(scratch / "state"), "GIT_CONFIG_GLOBAL": os.devnull}
    start = (
        "git init -q && git config user.name x && git config user.email x@x.invalid && git add -A "
        "&& git commit -qm x"
    )
    subprocess.run(start, shell=True, cwd=project, env=env, check=True)

    def conductor(command: str, *options: str) -> Any:
        run = subprocess.run(
            [*CONDUCTOR, command, plan, "--json", *options],
            cwd=project,
            env=env,
            capture_output=True,
        )
        return json.loads(run.stdout)

    read = conductor("plan")
    if "error" in read:
        return str(read["error"]).splitlines()[0]
    counts = len(read["tasks"]), sum(task["state"] == "done" for task in read["tasks"])
    if counts != (entry["tasks"], entry["done"]):
        return (
            f"read {counts[0]} tasks, {counts[1]} done; expected {entry['tasks']}, {entry['done']}"
        )
    result = conductor("execute", "--worker-cmd", WORKER, "--defer-gates")
    if "error" in result:
        return str(result["error"])
    if left := [
        t["id"]
        for t in result["tasks"]
        if t["state"] not in ("done", "skipped", "waiting") and not t["gate"]
    ]:
        return f"did not finish {', '.join(left)}"
    if without_marks(plan.read_bytes()) != without_marks(original):
        return "more than marks changed"
    if subprocess.run(
        ["git", "status", "--porcelain"], cwd=project, env=env, capture_output=True
    ).stdout:
        return "the marks were not committed"
    return None


def main(folder: Path) -> bool:
    entries = json.loads((folder / "index.json").read_text())
    faults = 0
    for entry in entries:
        with tempfile.TemporaryDirectory() as scratch:
            fault = check(entry, (folder / entry["file"]).read_bytes(), Path(scratch))
        faults += bool(fault) and not entry["ambiguous"]
        print(
            f"{'ok' if not fault else 'other' if entry['ambiguous'] else 'WRONG':<5} "
            f"{entry['file']} {fault or ''}"
        )
    clear = sum(not entry["ambiguous"] for entry in entries)
    print(f"{clear - faults} of {clear} unambiguous plans read and ran as expected")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])) if len(sys.argv) == 2 else __doc__)
