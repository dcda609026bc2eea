"""No job reaches the checkout's code through the user's environment, or changes that environment."""

import shlex
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import pytest
from harness import task

from conductor.environment.setup_guard import refuse_installs_outside
from conductor.errors import ConductorError

VERSION = f"python{sys.version_info.major}.{sys.version_info.minor}"
# What setuptools installs for a project whose packages lie beside other files.
IMPORT_HOOK = """
import importlib.util, sys
class Finder:
    @staticmethod
    def find_spec(name, path=None, target=None):
        if name == {name!r}:
            return importlib.util.spec_from_file_location(name, {origin!r})
sys.meta_path.append(Finder)
"""


def script(repo, path, text):
    path = repo.write(path, text)
    path.chmod(0o755)
    return path


def make_venv(folder):
    """Returns its site-packages."""
    venv.create(folder, symlinks=True)
    return folder / f"lib/{VERSION}/site-packages"


def activate(repo, folder):
    repo.env |= {"VIRTUAL_ENV": str(folder), "PATH": f"{folder}/bin:{repo.env['PATH']}"}


def console_script(repo, path, python, code):
    """As pip writes it where the path to Python has a space."""
    return script(repo, path, f"#!/bin/sh\n'''exec' \"{python}\" \"$0\" \"$@\"\n' '''\n{code}\n")


def install_editable(repo, site):
    """`by_path` and `by_hook`, as the two kinds of editable install leave them."""
    repo.write("src/by_path/__init__.py", "from by_path.inner import word")
    repo.write("src/by_path/inner.py", "word = 'old'")
    origin = repo.write("flat/by_hook/__init__.py", "from by_hook.inner import word")
    repo.write("flat/by_hook/inner.py", "word = 'old'")
    repo.write(site / "by_path.pth", f"{repo.root}/src\n")
    repo.write(site / "hook.py", IMPORT_HOOK.format(name="by_hook", origin=str(origin)))
    repo.write(site / "by_hook.pth", "import hook\n")


PRINT_BOTH = "import by_path, by_hook; print(by_path.word, by_hook.word)"
EDITABLE = "src/by_path/inner.py flat/by_hook/inner.py"


def assert_only_the_change_is_seen(repo, files, routes, tools=()):
    """Each route is a command that prints a word from some of the files. Each tool has to succeed.

    A good task changes the word and has to see that by every route, as has its check. A bad one must fail the check.
    """
    lines = [f'{route} > "$TMPDIR/said"; echo "{number}" $(cat "$TMPDIR/said")' for number, route in enumerate(routes)]
    repo.program("routes", "\n".join(["set -e", *(f"{tool} >&2" for tool in tools), *lines]))
    repo.write(".gitignore", "__pycache__\n.venv\nnode_modules\n.tools\n")
    repo.write("conductor.toml", """verify = 'routes > "$TMPDIR/all" && ! grep broken "$TMPDIR/all"'""")
    seen = 'routes > "$FLAGS/{}"'.format
    repo.plan(
        task("good", f"sed -i.bak s/old/newer/ {files} && git clean -fq && {seen('worker')}", verify=seen("check")),
        task("bad", f"sed -i.bak s/newer/broken/ {files} && git clean -fq", deps="good"),
    )
    repo.commit()
    result = repo.execute("--retries", "0", code=1)
    assert result.states == {"good": "done", "bad": "failed"}, result.err
    for job in ("worker", "check"):
        lines = (repo.flags / job).read_text().splitlines()
        words = {route: set(line.split()[1:]) for route, line in zip(routes, lines, strict=True)}
        assert words == {route: {"newer"} for route in routes}
    assert f"{len(routes) - 1} broken" in result.tasks["bad"]["error"]


def test_search_paths_lead_to_the_worktree_and_tools_stay(repo):
    script(repo, "bin/tracked", "#!/bin/sh\necho old")
    (repo.bin / "linked").symlink_to(script(repo, "scripts/linked", "#!/bin/sh\necho old"))
    script(repo, ".tools/bin/tool", "#!/bin/sh")
    script(repo, "node_modules/.bin/node-tool", "#!/bin/sh")
    repo.write("lib/module.py", "word = 'old'")
    repo.write(".tools/python/helper.py", "")
    repo.write(".tools/python/sitecustomize.py", "import sys; sys.is_customized = True")
    (repo.base / "link").symlink_to(repo.root)
    folders = f"{repo.base}/link/bin:{repo.root}/.tools/bin:{repo.root}/node_modules/.bin"
    repo.env["PATH"] = f"{folders}:{repo.env['PATH']}"
    repo.env["PYTHONPATH"] = f"{repo.root}/lib:{repo.root}/.tools/python"
    python = shlex.quote(sys.executable)
    assert_only_the_change_is_seen(
        repo,
        "bin/tracked scripts/linked lib/module.py",
        ["tracked", "linked", f"{python} -S -c 'import module; print(module.word)'"],
        tools=["tool", "node-tool", f"{python} -c 'import helper, sys; sys.is_customized'"],
    )


@pytest.mark.skipif(not shutil.which("node"), reason="needs Node")
def test_node_finds_the_worktrees_modules(repo):
    (repo.bin / "node").symlink_to(shutil.which("node"))
    files = ["lib/plain.js", "packages/member/index.js", "packages/linked/index.js"]
    for name in files:
        repo.write(name, "console.log('old')")
    everywhere = repo.write(repo.home / "node_modules/tool.js", "").parent
    (everywhere / "@my").mkdir()
    (everywhere / "@my/linked").symlink_to(repo.root / "packages/linked")  # as by `npm link`
    workspace = "mkdir -p node_modules && ln -sfn ../packages/member node_modules/member"
    subprocess.run(workspace, shell=True, cwd=repo.root, check=True)
    repo.env["NODE_PATH"] = f"{repo.root}/lib:{repo.root}/node_modules:{everywhere}"
    require = "(cd / && node -e 'require(\"{}\")')".format
    routes = [require("plain"), require("@my/linked"), f"{workspace} && {require('member')}"]
    assert_only_the_change_is_seen(repo, " ".join(files), routes, tools=[require("tool")])


@pytest.mark.parametrize("place", ["inside", "outside"])
def test_editable_installs_in_an_activated_venv_lead_to_the_worktree(repo, place):
    folder = repo.root / ".venv" if place == "inside" else repo.home / "venv"
    site, python = make_venv(folder), folder / "bin/python"
    install_editable(repo, site)
    repo.write(site / "installed.py", "")
    repo.write(site / "sitecustomize.py", "import sys; sys.is_customized = True")
    console_script(repo, folder / "bin/both", python, PRINT_BOTH)
    console_script(repo, folder / "bin/hidden", python, "exit(1)")
    activate(repo, folder)
    repo.env["PATH"] = f"{script(repo, repo.home / 'first/hidden', '#!/bin/sh').parent}:{repo.env['PATH']}"
    starts = ["python", "python -I", "PYTHONPATH=. python3", f"'{python}'"]
    routes = [*(f"{start} -c '{PRINT_BOTH}'" for start in starts), "both", f"'{folder}/bin/both'"]
    tools = [f"{start} -c 'import installed, sys; sys.is_customized'" for start in starts]
    assert_only_the_change_is_seen(repo, EDITABLE, routes, [*tools, "hidden"])


@pytest.mark.slow
def test_editable_installs_that_are_not_activated_lead_to_the_worktree(repo):
    base = Path(sys.base_prefix, "bin", VERSION)
    (repo.bin / "python3").symlink_to(base)
    repo.env["PYTHONUSERBASE"] = str(repo.home / ".local")
    install_editable(repo, repo.home / f".local/lib/{VERSION}/site-packages")
    console_script(repo, repo.bin / "in-users-site", base, PRINT_BOTH)
    folder = repo.home / "pipx"
    install_editable(repo, make_venv(folder))
    # pipx has its programs ignore PYTHONPATH.
    (repo.bin / "by-pipx").symlink_to(script(repo, folder / "bin/by-pipx", f"#!{folder}/bin/python -E\n{PRINT_BOTH}"))
    starts = ["python3", f"'{base}'", f"'{folder}/bin/python'"]
    routes = [*(f"{start} -c '{PRINT_BOTH}'" for start in starts), "in-users-site", "by-pipx"]
    assert_only_the_change_is_seen(repo, EDITABLE, routes)


def test_what_a_task_deletes_is_not_found_in_the_checkout(repo):
    install_editable(repo, make_venv(repo.home / "venv"))
    activate(repo, repo.home / "venv")
    script(repo, "bin/tracked", "#!/bin/sh")
    (repo.bin / "linked").symlink_to(script(repo, "scripts/linked", "#!/bin/sh"))
    repo.env["PATH"] = f"{repo.root}/bin:{repo.env['PATH']}"
    # pnpm's programs look for a workspace's members in the folder that they were installed in.
    script(repo, "node_modules/.bin/by-pnpm", "#!/bin/sh")
    (repo.root / "node_modules/.pnpm/node_modules").mkdir(parents=True)
    (repo.root / "node_modules/.pnpm/node_modules/member").symlink_to("../../../flat")
    repo.write(".gitignore", "node_modules")
    repo.env["PATH"] += f":{repo.root}/node_modules/.bin"
    uses = ["tracked", "linked", "python -c 'import by_path'", "python -c 'import by_hook'"]
    are_there, are_gone = " && ".join(uses), " && ".join(f"! {use}" for use in [*uses, "by-pnpm"])
    repo.plan(task("a", f"{are_there} && rm -r bin scripts src flat && {are_gone}", verify=are_gone))
    repo.commit()
    repo.execute("--retries", "0")


def test_installs_by_set_up_and_workers_stay_in_their_own_folder(repo):
    folder = repo.home / "venv"
    make_venv(folder)
    (repo.home / "link").symlink_to(folder)  # activated by another name than its scripts know
    install = "import site, sys; open(f'{site.getsitepackages()[0]}/{sys.argv[1]}.py', 'w')"
    console_script(repo, folder / "bin/installer", folder / "bin/python", install)
    activate(repo, repo.home / "link")

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}

    before = contents()
    setup = 'installer by_setup && touch "$VIRTUAL_ENV/by_variable"'
    verify = 'python -c "import by_setup" && ! python -c "import by_worker"'
    repo.write("conductor.toml", f"setup = '{setup}'\nverify = '{verify}'")
    repo.plan(task("a", "installer by_worker && python -c 'import by_setup, by_worker' && touch a"))
    assert repo.execute("--retries", "0").tasks["a"]["verified"]
    assert contents() == before


def test_a_venv_that_set_up_makes_in_the_place_of_the_users_is_the_active_one(repo):
    repo.write(make_venv(repo.root / ".venv") / "since_removed.py", "")
    repo.write(".gitignore", ".venv")
    activate(repo, repo.root / ".venv")
    repo.write("conductor.toml", "setup = 'python -m venv --without-pip .venv'")
    repo.plan(task("a", "touch a", verify='[ "$VIRTUAL_ENV" = "$PWD/.venv" ] && ! python -c "import since_removed"'))
    repo.commit()
    repo.execute("--retries", "0")


def test_a_set_up_that_would_change_a_conda_environment_stops_the_run_before_any_worker(repo):
    repo.write("conductor.toml", "setup = 'conda env update -f environment.yml'")
    repo.plan(task("a", "touch a"))
    assert "conda env create -p" in repo.execute(code=2).err
    assert not repo.messages("WORKER_DISPATCHED")


@pytest.fixture
def inherited(tmp_path):
    (tmp_path / "my venv").mkdir()
    (tmp_path / "my venv/pyvenv.cfg").touch()
    (tmp_path / "conda/conda-meta").mkdir(parents=True)
    return {"HOME": str(tmp_path), "CONDA_PREFIX": f"{tmp_path}/conda", "VIRTUAL_ENV": f"{tmp_path}/my venv"}


@pytest.mark.parametrize(
    "setup",
    [
        "mamba install -y numpy",
        "conda install -p $CONDA_PREFIX numpy",
        "conda env create -y -f environment.yml",
        "conda env create -p ./.conda -f environment.yml && conda install numpy",
        "conda run -n mine pip install -e .",
        "conda activate mine; pip install -e .",
        "${CONDA_PREFIX}/bin/python -m pip -q install -e .",
        "npm ci\n~/'my venv'/bin/pip3 install -e .",
        '. "$HOME/my venv/bin/activate" && poetry install',
        'uv pip install --python="$HOME/my venv" -e .',
    ],
)
def test_a_set_up_that_installs_into_an_environment_of_the_users_is_refused(setup, inherited):
    with pytest.raises(ConductorError, match="would change your"):
        refuse_installs_outside(setup, inherited)


@pytest.mark.parametrize(
    "setup",
    [
        "pip install -e . # it's quick",
        "$VIRTUAL_ENV/bin/pip install -e .",
        '. "$VIRTUAL_ENV/bin/activate" && pip install -e .',
        "conda env create -p ./.conda -f environment.yml && conda run -p .conda pip install -e .",
        "conda create --prefix=$PWD/.conda python",
        "$CONDA_PREFIX/bin/python generate.py",
        "$CONDA_PREFIX/bin/poetry install",
        "$CONDA_PREFIX/bin/python -m venv .venv && .venv/bin/pip install -e .",
        "conda activate mine && python -m venv .venv && . .venv/bin/activate && pip install -e .",
    ],
)
def test_a_set_up_that_only_uses_the_users_tools_is_allowed(setup, inherited):
    refuse_installs_outside(setup, inherited | {"PWD": inherited["HOME"]})
