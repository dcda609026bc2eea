"""Kills parts of a git run at the moments that a seed names, resumes it, and checks the five promises.

python tests/crashes.py [--steering] [--jobs N] ROUNDS [FIRST_SEED]
"""

import argparse
import shutil
import sys
import tempfile
import traceback
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from crash_rounds import Round
from crash_steering import SteeringRound
from harness import Project, link_tools


def main(kind, jobs, rounds, first_seed):
    scratch = Path(tempfile.mkdtemp(prefix="crashes-"))
    (scratch / "tools").mkdir()
    tools = link_tools(scratch / "tools")

    def play(seed):
        """Returns the round, if it kept the promises."""
        (scratch / str(seed)).mkdir()
        round = kind(Project(scratch / str(seed), tools), seed)
        try:
            round.play()
        except Exception:
            print(f"FAILED in {round.repo.base}\n{traceback.format_exc()}", flush=True)
            round.repo.kill_all()
            return None
        finally:
            round.repo.close()
        missed = [f" (too late to {action})" for action in round.script.actions if action not in round.performed]
        print(f"{round.script}{''.join(missed)}\n", end="", flush=True)
        shutil.rmtree(round.repo.base)
        return round

    with ThreadPoolExecutor(jobs) as pool:
        kept = list(filter(None, pool.map(play, range(first_seed, first_seed + rounds))))
    victims = Counter(action.victim for round in kept for action in round.performed)
    print(f"{len(kept)} of {rounds} rounds kept the promises, through {victims.total()} kills: {dict(victims)}")
    if len(kept) == rounds:
        shutil.rmtree(scratch)
    return len(kept) < rounds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steering", dest="kind", action="store_const", const=SteeringRound, default=Round)
    parser.add_argument("--jobs", type=int, default=2, help="rounds at once")
    parser.add_argument("rounds", type=int)
    parser.add_argument("first_seed", type=int, nargs="?", default=0)
    sys.exit(main(**vars(parser.parse_args())))
