"""The skills, `init`, `doctor`, completion and the demo."""

import hashlib
import json
import re
import shlex
import sys
import tomllib

import pytest
import skills_ref
from harness import PYTHON, SOURCE, once, signal_, task

from conductor.onboarding.python_project import packaging_caveat
from conductor.onboarding.toolchains import propose

SKILLS = {path.parent.name: path.read_text() for path in SOURCE.glob("skills/*/SKILL.md")}


def blocks(skill, language):
    return re.findall(rf"```{language}\n(.*?)```", SKILLS[skill], re.S)


@pytest.mark.parametrize("name", ["parallel-dispatch", "conductor-worker"])
def test_the_skills_are_valid(name):
    assert skills_ref.validate(SOURCE / "skills" / name) == []


@pytest.mark.slow
def test_the_callers_skill_takes_a_plan_past_its_gate_and_through_a_repair(repo):
    plan = repo.write("conductor/tracks/shop/plan.md", blocks("parallel-dispatch", "markdown")[0])
    needs = {"1.1": [], "1.2": [], "1.3": ["1.1", "1.2"], "2.1": ["1.4"]}
    tasks = [{"id": id, "depends_on": deps, "files": [], "estimated_duration": "5m"} for id, deps in needs.items()]
    repo.write(repo.flags / "annotation", json.dumps({"tasks": tasks}))
    add_to_index = "conductor bus lock src/__init__.py && mkdir -p src && echo $CONDUCTOR_TASK_ID >> src/__init__.py"
    repo.program("agent", f'case $CONDUCTOR_TASK_ID in [12].*) {add_to_index};; *) cat "$FLAGS/annotation";; esac')
    repo.write("conductor.toml", "worker_cmd = 'agent'\nverify = 'test -e README'")
    assert repo.run("plan", "shop", "--json").json["warnings"] == []
    endings = []
    for line in "".join(blocks("parallel-dispatch", "sh")).splitlines():
        words = shlex.split(line)[1:]
        while (result := repo.run(*words, code=None if words[0] == "wait" else 0)).code == 124:
            pass
        if words[0] == "wait":
            endings.append((result.code, result.json["counts"]["done"]))
    assert endings == [(3, 4), (3, 4), (0, 5)]
    assert sorted(repo.read("src/__init__.py").split()) == ["1.1", "1.2", "1.3", "1.3", "2.1"]
    assert plan.read_text().count("[x]") == 5


@pytest.mark.slow
def test_every_command_of_the_workers_skill_works(repo):
    scripts = blocks("conductor-worker", "sh")
    for number, script in enumerate(scripts):
        # A worker that needs another task starts twice.
        repo.program(f"block{number}", f"set -e\n{once(f'block{number}', script.strip())}")
    tasks = [task(f"t{number}", f"block{number}") for number in range(len(scripts))]
    repo.plan(*tasks, task("1.2", "true", deps="t0"))
    result = repo.execute(code=1)
    assert list(result.states.values()) == ["done"] * 8 + ["failed", "waiting", "done"]
    assert "needs a key" in result.tasks["t8"]["error"] and result.tasks["t7"]["starts"] == 2
    brief = repo.run("brief", "t", "t5", "--json").json
    assert brief["other_work"]["tasks"][0]["how_to_try"] == "run `shop total 42`, which prints 12.50."
    assert [proposal["from_task"] for proposal in result.json["proposals"]] == ["t3"]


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
    assert "# protect = " in repo.read("conductor.toml")
    assert repo.run("plan", "starter", "--json").json["warnings"] == []
    repo.write("conductor.toml", "jobs = 1")
    assert repo.run("init", "--json").json["written"] == [] and repo.read("conductor.toml") == "jobs = 1"


NEW_VENV = "python3 -m venv .venv && . .venv/bin/activate && "
IN_VENV = ". .venv/bin/activate && "
REPORTING = "--continue-on-collection-errors --junitxml=junit.xml"
PYTEST = f"python -m pytest {REPORTING}"
MANAGE = "os.environ.setdefault('DJANGO_SETTINGS_MODULE', 'shop.settings')"
PACKAGE = "[build-system]\nrequires = []\n[project]\nname = 'calc'\n"
JEST = '{"scripts": {"test": "jest"}}'
PROJECTS = {
    "nothing": ({}, None, None),
    "tests and no manifest": ({"calc.py": "", "test_calc.py": ""}, None, f"python3 -m pytest {REPORTING}"),
    "a folder of tests": ({"tests/unit/calc_test.py": ""}, None, f"python3 -m pytest {REPORTING}"),
    "a script among Rust's tests": ({"Cargo.toml": "", "tests/test_cli.py": ""}, "cargo fetch", "cargo test"),
    "make in the venv": (
        {"requirements.txt": "", "requirements-dev.txt": "", "Makefile": "check:\ntest: check\n"},
        f"{NEW_VENV}pip install -r requirements.txt -r requirements-dev.txt pytest",
        f"{IN_VENV}make test",
    ),
    "extras and groups": (
        {"pyproject.toml": f"{PACKAGE}optional-dependencies = {{test = [], gpu = []}}\n[dependency-groups]\ndev = []"},
        f"{NEW_VENV}pip install 'pip>=25.1' && pip install --group dev -e '.[test]' pytest",
        IN_VENV + PYTEST,
    ),
    "setup.py": (
        {"setup.py": "setup(extras_require={'dev': []})"},
        f"{NEW_VENV}pip install -e '.[dev]' pytest",
        IN_VENV + PYTEST,
    ),
    "only settings": ({"pyproject.toml": "[tool.ruff]"}, None, f"python3 -m pytest {REPORTING}"),
    "damaged": ({"pyproject.toml": "[", "package.json": "["}, None, f"python3 -m pytest {REPORTING}"),
    "uv": (
        {"uv.lock": 'name = "pytest"', "pyproject.toml": "[dependency-groups]\ntest = []", "Makefile": "test:"},
        "uv sync --frozen --group test",
        "uv run make test",
    ),
    "uv without pytest": ({"uv.lock": ""}, "uv sync --frozen", f"uv run --with pytest {PYTEST}"),
    "poetry": (
        {"poetry.lock": 'name = "pytest"', "pyproject.toml": "[tool.poetry.group.test]\noptional = true"},
        f"{NEW_VENV}poetry install --with test --no-root",
        IN_VENV + PYTEST,
    ),
    "fresh django": ({"manage.py": MANAGE}, None, "python3 manage.py test"),
    "django with a front end": (
        {"manage.py": MANAGE, "requirements.txt": "django\npytest", "package.json": JEST, "package-lock.json": ""},
        f"{NEW_VENV}pip install -r requirements.txt && npm ci",
        f"{IN_VENV}python manage.py test && npm test",
    ),
    "pytest-django": (
        {"manage.py": MANAGE, "uv.lock": "pytest-django", "pytest.ini": "DJANGO_SETTINGS_MODULE = shop.test"},
        "uv sync --frozen",
        f"uv run {PYTEST}",
    ),
    "pytest-django without settings": (
        {"manage.py": MANAGE, "uv.lock": "pytest-django"},
        "uv sync --frozen",
        f"uv run python -m pytest --ds=shop.settings -o 'python_files=test*.py *_test.py' {REPORTING}",
    ),
    "yarn 1": ({"yarn.lock": "", "package.json": JEST}, "yarn install --frozen-lockfile", "yarn test"),
    "yarn berry": ({"yarn.lock": "#\n__metadata:", "package.json": JEST}, "yarn install --immutable", "yarn test"),
    "pnpm workspace": (
        {
            "pnpm-lock.yaml": "",
            "pnpm-workspace.yaml": "",
            "package.json": '{"scripts": {"build": "tsc -b"}}',
            "packages/app/package.json": JEST,
        },
        "pnpm install --frozen-lockfile",
        "pnpm build && pnpm -r --if-present run test",
    ),
    "vitest": (
        {"package-lock.json": "", "package.json": '{"scripts": {"test": "eslint . && vitest run"}}'},
        "npm ci",
        "npm test -- --reporter=default --reporter=junit --outputFile.junit=junit.xml",
    ),
    "vitest, then more": (
        {"package-lock.json": "", "package.json": '{"scripts": {"test": "vitest run && eslint ."}}'},
        "npm ci",
        "npm test",
    ),
    "bun": (
        {"bun.lock": "", "package.json": "{}", "src/a.test.ts": ""},
        "bun install --frozen-lockfile",
        "bun test --reporter=junit --reporter-outfile=junit.xml",
    ),
    "rust with tools": ({"Cargo.toml": "", "package.json": "{}", "requirements.txt": ""}, "cargo fetch", "cargo test"),
}


@pytest.mark.parametrize(("files", "setup", "verify"), PROJECTS.values(), ids=PROJECTS)
def test_init_pairs_set_up_and_check(project, files, setup, verify):
    for name, text in files.items():
        project.write(name, text)
    proposal = propose(project.root)
    assert (proposal.setup, proposal.verify) == (setup, verify)
    assert proposal.report == ("junit.xml" if "junit.xml" in str(verify) else None)


def test_init_says_when_it_has_found_no_tests(project):
    assert "`verify` is not set" in project.run("init").out
    (project.root / "conductor.toml").unlink()
    project.write("test_calc.py", "")
    assert project.run("init", "--json").json["notes"] == []


def test_the_set_up_of_a_project_that_is_no_package_installs_what_it_lists(project):
    project.write("pyproject.toml", "[project]\ndependencies = ['a>=1', 'b']\noptional-dependencies.test = ['c']")
    project.program("python", f'exec {shlex.quote(sys.executable)} "$@"')
    project.program("pip", 'echo "$@"; cat')
    out = project.spawn("sh", "-c", propose(project.root).setup.removeprefix(NEW_VENV)).finish().out
    assert out.splitlines() == ["install -r /dev/stdin pytest", "a>=1", "b", "c"]


def test_init_says_when_its_folder_would_break_the_projects_build(project):
    project.write("pyproject.toml", PACKAGE)
    project.write("calc/__init__.py", "")
    assert 'include = ["calc*"]' in project.run("init").out
    project.write("pyproject.toml", f'{PACKAGE}[tool.setuptools.packages.find]\ninclude = ["calc*"]')
    assert packaging_caveat(project.root) is None


@pytest.mark.slow
def test_a_deep_doctor_tries_a_fresh_folder_and_leaves_nothing_behind(repo):
    repo.write(".gitignore", "local.ini\nlocal_settings.py\nmade")
    repo.commit()
    repo.write("local.ini", "")
    repo.write("local_settings.py", "")
    repo.program("conda", signal_("conda"))
    repo.program("check", f"cat made local.ini; {PYTHON} -c 'import local_settings'")

    def examine(config, code):
        repo.write("conductor.toml", f"worker_cmd = 'true'\n{config}")
        return repo.run("doctor", "--deep", "--json", code=code).json["checks"][-1]["text"]

    def traces():
        files = [*repo.root.rglob("*"), *repo.tmp.iterdir(), *repo.home.glob("state/conductor/*")]
        return {path for path in files if path.name not in ("conductor.toml", "bin")}

    before = traces()
    assert "not tried" in examine("setup = 'conda install numpy'", code=2)
    assert not (repo.flags / "conda").exists()
    text = examine("setup = 'echo no network; exit 3'\nverify = 'true'", code=2)
    assert "setup command" in text and "no network" in text
    commands = "setup = 'touch made'\nverify = 'check'"
    copy = 'copy = ["local.ini", "local_settings.py"]'
    assert copy in examine(commands, code=2)
    assert "pass in a fresh work folder" in examine(f"{commands}\n{copy}", code=0)
    assert traces() == before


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


@pytest.mark.slow
def test_the_demo_lands_one_verified_commit_for_each_task_and_ends_on_a_brief(project):
    out = project.spawn(sys.executable, SOURCE / "examples/demo.py").finish().out
    assert "7 of 9 done" in out and out.count(", verified)") == 7 and "retry" in out
    assert len(re.findall(r"(?m)^\w{7} .* \[task \S+\]$", out)) == 7
    assert "Gate 2.4" in out.partition("$ conductor brief")[2] and out.endswith("--all --resume\n")
