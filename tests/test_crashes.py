"""A few rounds of the crash test."""

import pytest
from crash_rounds import VICTIMS, Round, Script
from crash_steering import SteeringRound
from harness import once, task

SEEDS = [12, 13, 15, 23]
STEERING_SEED = 5622


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_a_round_of_kills_keeps_the_promises(project, seed):
    Round(project, seed).play()


def test_the_four_rounds_differ():
    """A new moment or victim changes what each seed draws. If this then fails, pick other seeds."""
    scripts = [Script.draw(seed) for seed in SEEDS]
    kills = [kill for script in scripts for kill in script.actions]
    assert {kill.victim.split()[0] for kill in kills} == {victim.split()[0] for victim in VICTIMS}
    assert any("merge" in str(kill.moment).lower() for kill in kills)
    assert {script.last_fails for script in scripts} == {False, True}


@pytest.mark.slow
def test_a_round_of_steering_and_kills_keeps_the_promises(project):
    """A new story or moment changes what each seed draws. If its kills are then others, pick another seed."""
    round = SteeringRound(project, STEERING_SEED)
    for half_made in ("WORD-note (kill command before step 2 ", "WORD-repair (kill command before step 5 "):
        assert half_made in str(round.script)
    round.play()


@pytest.mark.slow
def test_the_same_answer_again_repeats_nothing_and_another_is_not_swallowed(project):
    asks = "conductor bus propose One; conductor bus propose Two; conductor bus ask Which"
    project.plan(task("a", once("asked", asks)))
    project.execute(code=3)
    project.run("approve", "t", "a", "--note", "So")
    assert "approved already" in project.run("approve", "t", "a", "--note", "So", code=2).err
    for words in (["approve", "t", "proposal-1"], ["reject", "t", "proposal-2"]):
        assert ["already" in project.run(*words, "--note", "So").out for _ in range(2)] == [False, True]
    assert [len(project.messages(type)) for type in ("APPROVED", "TASK_ADDED", "PROPOSAL_DECLINED")] == [1, 1, 1]
    assert "waits for nobody" in project.run("approve", "t", "a", "--note", "Not so", code=2).err
