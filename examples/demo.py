"""Runs the `numbers` track in a scratch git repository. It needs no model and no key."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path


def main() -> None:
    with tempfile.TemporaryDirectory(prefix="conductor-demo-") as scratch:
        project = shutil.copytree(Path(__file__).with_name("numbers"), Path(scratch, "numbers"))
        env = os.environ | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
            "XDG_STATE_HOME": f"{scratch}/state",
            "GIT_CONFIG_GLOBAL": os.devnull,
            "GIT_PAGER": "cat",
        }

        def run(command: str, heading: str = "") -> None:
            if heading:
                print(f"\n$ {heading}", flush=True)
            subprocess.run(command, shell=True, cwd=project, env=env, check=True)

        task = "%(trailers:key=Conductor-Task,valueonly,separator=%x20)"
        run(
            "git init -q -b main && git config user.name Demo && git config user.email "
            "demo@example.invalid"
        )
        run("git add -A && git commit -qm 'Plan the number tables'")
        run("conductor execute numbers", "conductor execute numbers")
        run(
            f"git log --format='%h %s [task {task}]' --grep=Conductor-Task",
            "git log",
        )
        run("cat SUMMARY.md", "cat SUMMARY.md")


if __name__ == "__main__":
    main()
