"""The skills, `init`, `doctor`, completion and the demo."""

import hashlib
import re
import shlex
import sys
import tomllib

import pytest
import skills_ref
from harness import SOURCE, task

SKILLS = {path.parent.name: path.read_text() for path in SOURCE.glob("skills/*/SKILL.md")}


def blocks(skill, language):
    return re.findall(rf"```{language}\n(.*?)```", SKILLS[skill], re.S)


@pytest.mark.parametrize("name", ["parallel-dispatch", "conductor-worker"])
def test_the_skills_are_valid(name):
    assert skills_ref.validate(SOURCE / "skills" / name) == []


def test_every_command_of_the_callers_skill_works(repo):
    repo.write("conductor/tracks/shop/plan.md", blocks("parallel-dispatch", "markdown")[0])
    repo.write("conductor.toml", "worker_cmd = 'touch $CONDUCTOR_TASK_ID'\nverify = 'true'")
    for line in "".join(blocks("parallel-dispatch", "sh")).splitlines():
        repo.run(*shlex.split(line)[1:], code=3 if " wait " in line else 0)
    assert sorted(repo.landed()) == ["1.1", "1.2", "1.3"]
    assert repo.read("conductor/tracks/shop/plan.md").count("[x]") == 4


def test_every_command_of_the_workers_skill_works(repo):
    scripts = [" && ".join(block.splitlines()) for block in blocks("conductor-worker", "sh")]
    repo.plan(*(task(f"t{number}", script) for number, script in enumerate(scripts)))
    result = repo.execute(code=1)
    assert list(result.states.values()) == ["done"] * 5 + ["failed", "waiting"]
    assert "needs a key" in result.tasks["t5"]["error"]


def test_skill_install_upgrades_its_own_copies_and_keeps_edited_ones(project):
    assert set(project.run("skill", "install", "--json").json.values()) == {"installed"}
    edited = project.write(".claude/skills/parallel-dispatch/SKILL.md", "mine")
    older = project.write(".agents/skills/parallel-dispatch/SKILL.md", "older")
    project.write(older.with_name(".installed"), hashlib.sha256(b"older").hexdigest())
    project.run("skill", "install")
    assert (edited.read_text(), older.read_text()) == ("mine", SKILLS["parallel-dispatch"])
    project.run("skill", "install", "--force")
    assert edited.read_text() == SKILLS["parallel-dispatch"]
    project.run("skill", "install", "--user")
    assert (project.home / ".agents/skills/conductor-worker/SKILL.md").exists()


def test_init_proposes_from_the_repository_and_overwrites_nothing(repo):
    repo.write("package.json", '{"scripts": {"test": "jest"}}')
    repo.write("package-lock.json", "{}")
    repo.run("init")
    assert tomllib.loads(repo.read("conductor.toml")) == {"verify": "npm test", "setup": "npm ci"}
    assert repo.run("plan", "starter", "--json").json["warnings"] == []
    repo.write("conductor.toml", "jobs = 1")
    assert repo.run("init", "--json").json["written"] == [] and repo.read("conductor.toml") == "jobs = 1"


def test_doctor_gives_a_remedy_for_each_fault(repo):
    repo.write("conductor.toml", "jbos = 1")
    repo.plan(task("a", deps="a"))
    faults = {
        c["subject"]: c["text"] for c in repo.run("doctor", "--json", code=2).json["checks"] if c["level"] == "fault"
    }
    assert "'jobs'" in faults["config"] and "npm install" in faults["agents"] and "cycle" in faults["track t"]
    repo.write("conductor.toml", "")
    repo.plan(task("a"))
    repo.program("codex", "exit 1")
    assert "tasks go to codex" in repo.run("doctor").out


def test_completion_offers_track_names(project):
    project.write("specs/tea/tasks.md", task("a"))
    asking = {"_CONDUCTOR_COMPLETE": "complete_bash", "COMP_WORDS": "conductor execute te", "COMP_CWORD": "2"}
    assert project.run(env=asking).out.split() == ["tea"]


def test_the_demo_ends_on_one_verified_commit_for_each_task(project):
    out = project.spawn(sys.executable, SOURCE / "examples/demo.py").finish().out
    assert "7 of 7 done" in out and out.count(", verified)") == 7 and "retry" in out
    assert len(re.findall(r"(?m)^\w{7} .* \[task \S+\]$", out)) == 7
