"""A project in a sub-folder of its repository."""

import pytest
from harness import await_, signal_, task


@pytest.fixture
def api(repo):
    """Makes `services/api` the folder that commands run in."""
    repo.write("conductor.toml", "verify = 'test -d services'")
    repo.write(".gitignore", ".env\nready\n")
    repo.top, repo.root = repo.root, repo.root / "services/api"
    repo.track = repo.root / "conductor/tracks/t"
    repo.bus = repo.track / ".message-bus"
    repo.write("conductor.toml", "setup = 'touch ready'\nverify = 'ls ready .env count'\ncopy = ['.env']\n")
    repo.write(".env", "")
    repo.write("count", "0\n")
    return repo


def test_its_config_is_used_and_commands_and_paths_start_there(api):
    add = "echo $(($(cat count) + 1)) > count"
    api.plan(
        task("a", f"{await_('b')}; {add}; touch ../common", files="count"),
        task("b", f"{signal_('b')}; conductor bus lock count; {add}"),
        task("agent"),
    )
    api.commit()
    result = api.execute("--worker-cmd", "echo >> conductor.toml", "--retries", "0", code=1, cwd=api.track)
    assert api.read("count") == "2\n" and result.tasks["b"]["starts"] == 1
    assert (result.tasks["a"]["files_modified"], result.tasks["a"]["undeclared_files"]) == (
        ["count", "../common"],
        ["../common"],
    )
    assert "holds: conductor.toml" in result.tasks["agent"]["error"]
    assert api.git("status", "--porcelain") == "" and api.plan_text.count("[x]") == 2
    assert "t: removed" in api.run("clean", cwd=api.top).out


def test_a_track_of_the_repositorys_top_runs_there_from_any_folder(api):
    api.write(api.top / "conductor/tracks/whole/plan.md", task("a", "touch made"))
    api.commit()
    api.run("execute", "whole")
    assert (api.top / "made").exists()


def test_from_the_top_it_runs_there_and_says_that_the_nearer_config_is_unused(api):
    api.plan(task("a", "touch made"))
    api.commit()
    said = api.run("execute", "services/api/conductor/tracks/t", cwd=api.top).out
    assert (api.top / "made").exists() and "services/api/conductor.toml is not used" in said
