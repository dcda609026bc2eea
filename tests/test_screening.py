"""What a change holds: refused, flagged or let through."""

import pytest
from harness import once, task

from conductor.config import load_settings
from conductor.errors import ConductorError
from conductor.landing.check_files import deleted_tests
from conductor.lock_names import covers
from conductor.workspace.git import ChangedFile

KEY = r"printf -- '-----BEGIN RSA PRIVATE KEY-----\n%064d\n' 7"
JUNK = {
    "config": ("echo >> conductor.toml", "conductor.toml", "protected"),
    "glob": ("mkdir -p db/old; touch db/old/1.sql", "db/old/1.sql", "protected"),
    "removal": ("rm LICENSE", "LICENSE", "protected"),
    "large": ("head -c 3000 /dev/zero > blob", "blob (3 kB)", "large_file"),
    "env": ("mkdir app; touch app/.env.local", "app/.env.local", "secret"),
    "key": (f"{KEY} > deploy", "deploy", "secret"),
    "node": ("mkdir -p web/node_modules/x; touch web/node_modules/x/i.js", "web/node_modules", "dependencies"),
    "venv": ("mkdir -p tools/bin; touch tools/pyvenv.cfg tools/bin/pip", "tools", "dependencies"),
}


@pytest.fixture
def guarded(repo):
    repo.write("conductor.toml", "protect = ['LICENSE', '**/*.sql']\nmax_file_size = '2kB'\nretries = 0\n")
    repo.write("LICENSE", "ours\n")
    return repo


def as_agent(repo, scripts):
    """The options for an agent that does each task's script."""
    for name, script in scripts.items():
        repo.program(f"do-{name}", script)
    return "--worker-cmd", "do-$CONDUCTOR_TASK_ID"


def flags_of(task):
    return [(flag["kind"], flag["detail"]) for flag in task["flags"]]


def test_an_agents_junk_is_refused_and_its_look_alikes_land(guarded):
    harmless = "touch .env.example Makefile.sql.txt; echo '-----BEGIN RSA PRIVATE KEY----- is a heading' > guide"
    guarded.plan(*map(task, [*JUNK, "harmless"]))
    guarded.commit()
    scripts = {name: script for name, (script, _, _) in JUNK.items()} | {"harmless": harmless}
    result = guarded.execute(*as_agent(guarded, scripts), code=1)
    assert guarded.landed() == ["harmless"] and result.tasks["harmless"]["flags"] == []
    for name, (_, path, _) in JUNK.items():
        assert f"refused for what it holds: {path}." in result.tasks[name]["error"]
        assert result.tasks[name]["saved_work"]


def test_a_commands_junk_lands_with_a_flag_that_every_view_shows(guarded):
    guarded.plan(*(task(name, script) for name, (script, _, _) in JUNK.items()))
    guarded.commit()
    result = guarded.execute()
    assert {name: flags_of(result.tasks[name]) for name in JUNK} == {
        name: [(kind, path)] for name, (_, path, kind) in JUNK.items()
    }
    said = "Task key wrote what look like secrets: deploy."
    assert f"note: {said}" in result.err and f"Flag: {said}" in result.err
    assert "secret: <code>deploy</code>" in guarded.read(guarded.run("report", "t").out.strip())


def test_a_path_that_the_task_names_exactly_is_exempt_and_a_glob_is_not(guarded):
    exact = {name: task(name, files=path.split()[0]) for name, (_, path, _) in JUNK.items()}
    guarded.plan(*exact.values(), task("vague", files="**/*.sql"))
    guarded.commit()
    scripts = {name: script for name, (script, _, _) in JUNK.items()} | {"vague": "touch 2.sql"}
    result = guarded.execute(*as_agent(guarded, scripts), code=1)
    assert result.states == dict.fromkeys(JUNK, "done") | {"vague": "failed"}


def test_a_refusal_goes_back_to_the_agent_who_can_mend_it_by_ignoring(repo):
    repo.plan(task("a"))
    agent = once("first", "mkdir node_modules; touch node_modules/x code", "echo node_modules > .gitignore")
    assert repo.execute("--worker-cmd", agent).tasks["a"]["files_modified"] == [".gitignore", "code"]
    assert "have git ignore them: node_modules" in repo.prompts("a")[1]


def test_edits_to_the_check_and_deleted_tests_are_flagged(repo):
    for name in ("Makefile", "judge.sh", "scripts/test.sh", "tests/test_a.py", "tests/test_b.py", "src/a.py"):
        repo.write(name, f"# {name}\n")
    repo.write("package.json", '{"scripts": {"test": "jest"}}')
    repo.write("pyproject.toml", "[project]\nname = 'a'\n")
    scripts = {
        "make": "echo >> Makefile",
        "named": "echo >> judge.sh",
        "script": "echo >> scripts/test.sh",
        "npm": "sed -i s/jest/true/ package.json",
        "conftest": "touch tests/conftest.py",
        "deleter": "rm tests/test_a.py",
        "honest": "echo >> src/a.py; touch tests/test_c.py; mv tests/test_b.py tests/test_d.py; echo x = 1 >> pyproject.toml",
    }
    repo.plan(*map(task, scripts))
    repo.commit()
    result = repo.execute(*as_agent(repo, scripts), "--verify", "sh ./judge.sh && ls src")
    assert {name: flags_of(task) for name, task in result.tasks.items()} == {
        "make": [("check_changed", "Makefile")],
        "named": [("check_changed", "judge.sh")],
        "script": [("check_changed", "scripts/test.sh")],
        "npm": [("check_changed", "package.json")],
        "conftest": [("check_changed", "tests/conftest.py")],
        "deleter": [("test_deleted", "tests/test_a.py")],
        "honest": [],
    }


def test_only_a_file_that_is_neither_declared_nor_locked_is_undeclared(repo):
    repo.plan(task("a", files="**/*.py"))
    result = repo.execute("--worker-cmd", "conductor bus lock locked; touch a.py locked stray").tasks["a"]
    assert (result["undeclared_files"], flags_of(result)) == (["stray"], [("undeclared", "stray")])


def test_a_named_file_that_git_ignores_is_flagged_and_outlasts_the_landing_and_clean(repo):
    repo.write(".gitignore", "lib/\n*.gen\n__pycache__\n")
    repo.plan(task("a", files="src, src/lib/x.ts, docs/lib, *.gen"))
    repo.commit()
    wanted = ["a.gen", "docs/lib/y.md", "src/lib/x.ts"]
    agent = f"mkdir -p src/lib src/__pycache__ docs/lib; touch src/code src/__pycache__/z {' '.join(wanted)}"
    flags = flags_of(repo.execute("--worker-cmd", agent).tasks["a"])
    repo.run("clean")
    [ref] = repo.git("for-each-ref", "--format=%(refname)", "refs/conductor").split()
    assert flags == [("ignored", f"{path} (kept in {ref})") for path in wanted]
    assert repo.git("diff", "--name-only", "--diff-filter=A", "main", ref).split() == wanted


@pytest.mark.parametrize(
    ("lock", "path", "is_covered"),
    [
        ("src", "src/a/b.py", True), ("src/**/*.py", "src/a.py", True), ("*.{js,ts}", "a.ts", True), (".", "a", True),
        ("app/[id]/page.tsx", "app/[id]/page.tsx", True), ("**/migrations", "db/migrations/1.sql", True),
        ("**/*.py", "Makefile", False), ("src/a", "src", False), ("*.py", "src/a.py", False), ("a", "*", False),
        ("resource:db", "resource:db", False),
    ],
)  # fmt: skip
def test_a_lock_covers_a_file_as_it_stands(lock, path, is_covered):
    assert covers(lock, path) == is_covered


@pytest.mark.parametrize("path", ["a/b_test.go", "a.spec.ts", "__tests__/a.js", "src/ShopTest.java", "test_a.py"])
def test_a_test_that_is_renamed_out_of_the_suite_counts_as_deleted(path):
    files = [ChangedFile(path, "1", ""), ChangedFile("attic/old.txt", "", "1"), ChangedFile("latest.py", "2", "")]
    assert deleted_tests(files) == [path]


@pytest.mark.parametrize(
    "setting", ["max_file_size = 'big'", "max_file_size = 0", "protect = ['../x']", "confine = 'yes'", "confine = 1"]
)
def test_a_bad_setting_is_refused_with_its_line(tmp_path, setting):
    (tmp_path / "conductor.toml").write_text(f"jobs = 1\n{setting}")
    with pytest.raises(ConductorError, match=f"conductor.toml:2: {setting.split()[0]}: .* Give "):
        load_settings(tmp_path)
