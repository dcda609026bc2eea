"""Bad input gets one clear message; files work however people saved them."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from harness import task

from conductor.files import replace_user_file


def graph(*nodes):
    return "```yaml\ndag:\n  nodes:\n" + "".join(f"    - {node}\n" for node in nodes) + "```\n"


BOMB = graph(
    "{id: a, x0: &a0 [aaaaaaaaaa]" + "".join(f", x{n}: &a{n} [{f'*a{n - 1}, ' * 9}]" for n in range(1, 10)) + "}"
)
BAD_PLANS = {
    "cycle": (
        task("a", deps="c") + task("b", deps="a") + task("c", deps="b"),
        "plan.md:1: dependency cycle: a -> c -> b -> a",
    ),
    "self": (task("a", deps="a"), "cycle: a -> a"),
    "unknown": (
        task("build") + task("b", deps="biuld"),
        "plan.md:2: task b names the unknown task 'biuld'. Did you mean 'build'?",
    ),
    "duplicate": (graph("{id: a}", "{id: a}"), "plan.md:5: duplicate node 'a'"),
    "yaml": (graph("{id: a}", "id: b: c"), "plan.md:5: broken YAML"),
    "empty": ("# Plan\n- no box\n", "- [ ] Task 1.1"),
    "outside": (task("a", files="../x"), "plan.md:1: files: '../x' is outside the project"),
    "duration": (task("a", timeout="soon"), "plan.md:1: timeout: 'soon' is not a duration"),
    "gate in a unit": (task("a", lands_with="b") + task("g", gate="true") + task("b"), "the gate g stands between"),
    "agent": (task("a", agent="cluade"), "plan.md:1: Unknown agent 'cluade'. Did you mean 'claude'?"),
    "no agent": (task("a"), "No agent is installed"),
    "size": ("x" * (10 * 2**20 + 1), "10 MB"),
    "count": ("- [ ] a\n" * 50_001, "50,000 tasks"),
    "depth": ("".join(f"{'  ' * n}- [ ] a\n" for n in range(101)), "plan.md:101: nested more than 100"),
    "yaml depth": (graph("[" * 5000), "nested more than 100"),
    "aliases": (BOMB, "aliases expand"),
    "binary": ("- [ ] a\0" + " " * 50, "not a text file"),
}


@pytest.mark.parametrize("name", BAD_PLANS)
def test_a_bad_plan_is_refused_and_nothing_changes(project, name):
    text, message = BAD_PLANS[name]
    project.plan(text)
    assert message in project.execute(code=2).json["error"]
    assert project.plan_text == text and not project.bus.exists()


@pytest.mark.parametrize(
    ("config", "flags", "message"),
    [
        ("\njbos = 2", [], "conductor.toml:2: unknown key 'jbos'. Did you mean 'jobs'?"),
        ("verify = make", [], "conductor.toml:1: not valid TOML"),
        ("jobs = 'many'", [], "conductor.toml:1: jobs: 'many' will not do"),
        ("[types.ui]\nverify = 'x'", [], "conductor.toml:2: unknown key 'verify'. It is a setting of the run"),
        ("[types.code]\ntemplate = 'gone.md'", ["--worker-cmd", "true"], "gone.md does not exist"),
        ("", ["-j", "0"], "--jobs: 0 will not do"),
        ("", ["--timeout", "5 parsecs"], "--timeout: '5 parsecs' is not a duration"),
        ("", ["--only", "aa"], "no task 'aa'. Did you mean 'a'?"),
        ("", ["--frobnicate"], "--frobnicate"),
        ("", ["--isolation", "worktree"], "not a git repository"),
        ("", ["--agent", "codex"], "npm install -g @openai/codex"),
    ],
)
def test_bad_settings_are_refused(project, config, flags, message):
    project.plan(task("a"))
    project.write("conductor.toml", config)
    assert message in project.execute(*flags, code=2).json["error"]
    assert not project.bus.exists()


def test_a_flag_beats_the_file_and_a_task_beats_both(project):
    project.write("conductor.toml", "retries = 5")
    project.plan(task("a", "false"), task("b", "false", retries=0))
    assert [task["attempts"] for task in project.execute("--retries", "1", code=1).tasks.values()] == [2, 1]


@pytest.mark.slow
def test_tracks_are_found_by_name_prefix_folder_or_file(project):
    places = [
        "conductor/tracks/core/auth-ui/plan.md",
        "specs/auth-api/tasks.md",
        "specs/auth-api/plan.md",
        "docs/one.md",
    ]
    for place in places:
        project.write(place, task("a", "true", title=place))
    for name, place in {"auth-u": places[0], "specs/auth-api": places[1], "one.md": places[3]}.items():
        project.write("conductor.toml", "")
        assert project.run("plan", name, "--json", cwd=project.root / "docs").tasks["a"]["title"] == place
    assert "ambiguous" in project.run("plan", "auth", code=2).err
    assert "Did you mean 'auth-ui'" in project.run("plan", "atuh-ui", code=2).err
    project.run("execute", "docs/one.md")
    assert (project.root / "docs/.message-bus/one/queue.jsonl").exists()
    assert [track["track"] for track in project.run("status", "--json").json] == ["auth-ui", "auth-api"]


@pytest.mark.parametrize("isolation", ["worktree", "shared"])
def test_a_plan_that_was_run_by_its_path_is_known_from_then_on(repo, isolation):
    plan = repo.write("notes/more.md", task("gate", gate="true"))
    repo.run("execute", plan, "--isolation", isolation, code=3)
    assert "more: 0 of 1 done" in repo.run("status").out
    assert repo.run("brief", "more", "--json").json["gates"]
    assert "No tracks here" in repo.run("status", cwd=repo.tmp).out, "it is no other project's"
    plan.unlink()
    assert "No tracks here" in repo.run("status").out


def test_a_program_that_is_not_found_gets_a_remedy(repo):
    repo.write("mine.sh", "").chmod(0o755)
    repo.plan(task("a", "true"))
    error = repo.execute("--unattended", "--verify", "./mine.sh", code=2).json["error"]
    assert "A relative path in a worktree finds only committed files" in error


CLEAN = "---\ntitle: x\n---\n## Phase 1\n- [ ] Task 1.1: Café <!-- run: true -->\n  - [ ] step\n### Task 1.2: Thé\n<!-- run: true -->"
FORMS = {
    "bom and crlf": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "odd spaces and bullets": lambda text: (
        text.replace("  - ", "\t* ").replace("- [", "+\u00a0[").replace("= ", "=\u00a0").encode()
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_read_alike_and_are_written_back_alike(project, form):
    save = FORMS[form]
    plan = project.write("elsewhere.md", save(CLEAN))
    metadata = project.write("conductor/tracks/t/metadata.json", save('{\n  "owner": "Zoë"\n}\n'))
    (project.track / "plan.md").symlink_to(plan)
    project.write("conductor.toml", save("Verify = 'test é = é'\n".replace("é = é", "é")))
    result = project.execute()
    assert {id: (task["title"], task["verified"]) for id, task in result.tasks.items()} == {
        "1.1": ("Café", True),
        "1.2": ("Thé", True),
    }
    assert plan.read_bytes() == save(CLEAN.replace("[ ] Task", "[x] Task").replace("### ", "### [x] "))
    assert (project.track / "plan.md").is_symlink()
    assert metadata.read_bytes().startswith(save('{\n  "owner": "Zoë",\n  ' + json.dumps("completed_tasks")))


@pytest.mark.parametrize(
    ("encoding", "title"),
    [
        ("cp1252", "Configuração não é difícil"),
        ("cp1251", "Добавить схему базы данных и проверить миграции"),
        ("cp932", "データベースのスキーマを追加して、移行を確認する"),
        ("gbk", "添加数据库结构并且检查所有的迁移是否可以正常运行"),
        ("cp949", "데이터베이스 스키마를 추가하고 마이그레이션을 확인합니다"),
    ],
)
def test_code_pages_are_recognised_and_named(project, encoding, title):
    path = project.write(project.track / "plan.md", task("a", "true", title=title).encode(encoding))
    result = project.execute()
    assert result.tasks["a"]["title"] == title and f"read as {encoding}" in result.err
    assert path.read_bytes() == task("a", "true", title=title).replace("[ ]", "[x]").encode(encoding)


def test_a_serial_plan_and_failing_tests_are_pointed_out(project):
    project.plan("- [ ] Write failing tests for the oven\n- [ ] Write failing tests for the door\n")
    serial, failing = project.run("plan", "t", "--json", "--verify", "true").json["warnings"]
    assert "conductor annotate t" in serial and "pass: 1.1, 1.2." in failing and "lands_with" in failing
    assert not project.bus.exists()


def test_two_writers_of_one_file_lose_nothing_of_each_others(tmp_path):
    path = tmp_path / "plan.md"
    path.touch()

    def append(line):
        while not replace_user_file(path, (old := path.read_bytes()) + line, old):
            pass

    with ThreadPoolExecutor(2) as writers:
        list(writers.map(append, [b"line\n"] * 60))
    assert path.read_bytes() == b"line\n" * 60
