"""A few rounds of the crash test."""

import pytest
from crash_rounds import VICTIMS, Round, Script

SEEDS = [12, 13, 15, 23]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_round_of_kills_keeps_the_promises(project, seed):
    Round(project, seed).play()


def test_the_four_rounds_differ():
    """A new moment or victim changes what each seed draws. If this then fails, pick other seeds."""
    scripts = [Script.draw(seed) for seed in SEEDS]
    kills = [kill for script in scripts for kill in script.actions]
    assert {kill.victim.split()[0] for kill in kills} == {victim.split()[0] for victim in VICTIMS}
    assert any("merge" in str(kill.moment).lower() for kill in kills)
    assert {script.last_fails for script in scripts} == {False, True}
