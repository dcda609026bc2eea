"""Runs the `numbers` track in a scratch git repository. It needs no model and no key."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

NEEDS_PERSON = 3  # all the work is done, and two gates are open


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="conductor-demo-") as scratch:
        project = shutil.copytree(Path(__file__).with_name("numbers"), Path(scratch, "numbers"))
        env = os.environ | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "XDG_STATE_HOME": f"{scratch}/state",
            "GIT_CONFIG_GLOBAL": os.devnull,
            "GIT_PAGER": "cat",
        }

        def run(command: str, heading: str = "", expected_code: int = 0) -> None:
            if heading:
                print(f"\n$ {heading}", flush=True)
            code = subprocess.run(command, shell=True, cwd=project, env=env).returncode
            if code != expected_code:
                sys.exit(f"`{command}` exited with code {code}.")

        task = "%(trailers:key=Conductor-Task,valueonly,separator=%x20)"
        run(
            "git init -q -b main && git config user.name Demo && git config user.email "
            "demo@example.invalid"
        )
        run("git add -A && git commit -qm 'Plan the number tables'")
        execute, brief = "conductor execute numbers --unattended", "conductor brief numbers"
        run(execute, execute, expected_code=NEEDS_PERSON)
        run(f"git log --format='%h %s [task {task}]' --grep=Conductor-Task", "git log")
        run("cat SUMMARY.md", "cat SUMMARY.md")
        run(brief, brief)


if __name__ == "__main__":
    main()
