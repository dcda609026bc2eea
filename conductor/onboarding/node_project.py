"""How a JavaScript project is installed and tested."""

import re
from pathlib import Path

from conductor.files import read_json
from conductor.onboarding.commands import REPORT, Commands, in_turn

_BY_LOCK_FILE = {
    "pnpm-lock.yaml": ("pnpm", "pnpm install --frozen-lockfile"),
    "yarn.lock": ("yarn", "yarn install --frozen-lockfile"),
    "bun.lock*": ("bun run", "bun install --frozen-lockfile"),
    "package-lock.json": ("npm", "npm ci"),
    "npm-shrinkwrap.json": ("npm", "npm ci"),
    "pnpm-workspace.yaml": ("pnpm", "pnpm install --no-lockfile"),
    "package.json": ("npm", "npm install --no-package-lock"),
}
_BUN_TESTS = ("*.test.*", "src/**/*.test.*", "test*/**/*.test.*")
_IN_EACH_PACKAGE = {
    "npm": "npm run {} --workspaces --if-present",
    "pnpm": "pnpm -r --if-present run {}",
}


def node_commands(root: Path, with_report: bool = True) -> Commands | None:
    found = next((tools for name, tools in _BY_LOCK_FILE.items() if any(root.glob(name))), None)
    if not found:
        return None
    manager, setup = found
    if manager == "yarn" and b"\n__metadata:" in (root / "yarn.lock").read_bytes():
        setup = "yarn install --immutable"  # Yarn 2 and later
    test = _command_for("test", root, manager)
    script = _scripts(root).get("test", "")
    if not test and manager == "bun run" and any(any(root.glob(name)) for name in _BUN_TESTS):
        test = script = "bun test"
    reporting = _writing_a_report(test, script) if test and with_report else None
    test = reporting or test
    if test and _tests_need_a_build(root):
        test = in_turn(_command_for("build", root, manager), test)
    return Commands(setup, test, report=REPORT if reporting else None)


def _writing_a_report(test: str, script: str) -> str | None:
    """None unless the script ends with a runner that needs no further package for that."""
    last_step = re.split(r"[;&|]", script)[-1]
    if "reporter" in script:
        return None
    if re.search(
        r"\b(?:node|tsx)\b.* --test(?!\S)", last_step
    ):  # its options must precede its files
        options = [("spec", "stdout"), ("junit", REPORT)]
        words = " ".join(f"--test-reporter={a} --test-reporter-destination={b}" for a, b in options)
        return f"NODE_OPTIONS='{words}' {test}"
    passing_on = f"{test} --" if test.startswith("npm") else test
    if re.search(r"(?<!\S)vitest(?!\S)", last_step):
        return f"{passing_on} --reporter=default --reporter=junit --outputFile.junit={REPORT}"
    if re.search(r"\bbun test\b", last_step):
        return f"{passing_on} --reporter=junit --reporter-outfile={REPORT}"
    return None


def _scripts(folder: Path) -> dict[str, str]:
    scripts = read_json(folder / "package.json").get("scripts")
    if not isinstance(scripts, dict):
        return {}
    return {
        name: str(line) for name, line in scripts.items() if "no test specified" not in str(line)
    }


def _is_workspace(root: Path) -> bool:
    has_list = "workspaces" in read_json(root / "package.json")
    return has_list or (root / "pnpm-workspace.yaml").exists()


def _command_for(script: str, root: Path, manager: str) -> str | None:
    if _scripts(root).get(script):
        return "npm run build" if (manager, script) == ("npm", "build") else f"{manager} {script}"
    if manager not in _IN_EACH_PACKAGE or not _is_workspace(root):
        return None
    manifests = [*root.glob("*/package.json"), *root.glob("*/*/package.json")]
    packages = [path.parent for path in manifests if path.parent.parent.name != "node_modules"]
    if any(script in _scripts(package) for package in packages):
        return _IN_EACH_PACKAGE[manager].format(script)
    return None


def _tests_need_a_build(root: Path) -> bool:
    """A work folder has no `dist/`, through which a workspace's packages import each other."""
    scripts = _scripts(root)
    testing = scripts.get("pretest", "") + scripts.get("test", "")
    if "build" in testing or "tsc" in testing:
        return False
    return _is_workspace(root) or "tsc" in scripts.get("build", "")
