"""`conductor`, held before one of its steps until the test kills it or lets it pass.

python tests/crash_command.py STEP WORD...

A step is a write in the project, the start of a run, or the first wait for one. Its exit is the last.
"""

import atexit
import os
import sys
import time
from pathlib import Path

from conductor.cli import main

FLAGS, ROOT = Path(os.environ["FLAGS"]), os.getcwd()
held_step, steps, sleep = int(sys.argv.pop(1)), [], time.sleep


def step(name):
    steps.append(name)
    if len(steps) == held_step or (name == "exit" and len(steps) < held_step):
        (FLAGS / "command is held").symlink_to(", ".join(steps))  # for whoever reads a failed round
        while (FLAGS / "command is held").is_symlink():
            sleep(0.05)


def hear(event, details):
    writes = event == "os.rename" or (event == "open" and details[2] & (os.O_WRONLY | os.O_RDWR))
    if writes and str(details[0]).startswith(ROOT) and not str(details[0]).endswith(".mutex"):
        step(f"{event} {Path(details[event == 'os.rename']).name}")
    elif event == "subprocess.Popen" and "execute" in details[1]:
        step("start a run")


def wait(seconds):
    if steps and "wait" not in steps and seconds > 0.02:  # not for a lock
        step("wait")
    sleep(seconds)


sys.addaudithook(hear)
time.sleep = wait
atexit.register(step, "exit")
main()
