"""The skills as a Claude Code plugin."""

import json
import shutil
import tomllib

import pytest
from harness import SOURCE
from scripted_model import walk
from test_real_agents import model  # noqa: F401

import conductor


def test_the_plugin_has_the_packages_name_and_version():
    """Claude Code keeps its old copy of the skills until the plugin's version changes."""
    name = tomllib.loads((SOURCE / "pyproject.toml").read_text())["project"]["name"]
    plugin = json.loads((SOURCE / ".claude-plugin/plugin.json").read_text())
    marketplace = json.loads((SOURCE / ".claude-plugin/marketplace.json").read_text())
    assert (plugin["name"], plugin["version"]) == (name, conductor.__version__)
    assert marketplace["plugins"] == [{"name": name, "source": "./"}]


@pytest.mark.real_agents
def test_claude_code_installs_the_plugin_and_gives_its_skills_to_the_model(repo, model):  # noqa: F811
    def claude(*words):
        return repo.spawn("claude", *words).finish().out

    # An install copies the whole folder, with the virtual environment and the agents under test.
    clone = repo.base / "clone"
    for folder in (".claude-plugin", "skills"):
        shutil.copytree(SOURCE / folder, clone / folder)
    claude("plugin", "validate", "--strict", clone)
    claude("plugin", "marketplace", "add", clone)
    claude("plugin", "install", "conductor-dispatch@conductor-dispatch")
    claude("-p", 'TOOL: Skill {"skill": "conductor-dispatch:parallel-dispatch"}', "--allowedTools", "Skill")
    turns = [request for request in model.requests if request.get("tools")]
    first, last = ("\n".join(part for part in walk(turn) if isinstance(part, str)) for turn in (turns[0], turns[-1]))
    assert "conductor-dispatch:parallel-dispatch" in first and "conductor-dispatch:conductor-worker" in first
    body = (SOURCE / "skills/parallel-dispatch/SKILL.md").read_text().split("---\n", 2)[2].strip()
    assert body in last and body not in first
