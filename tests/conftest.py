import os
import shutil

import pytest
from harness import Project
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=150, database=None)
settings.load_profile("seeded")

# Workers find these and nothing else, so no test can reach an agent of the machine's.
TOOLS = """sh bash git cat sleep touch mkdir rm mv cp ln chmod grep sed head tail tr wc ls env yes seq dirname basename
    nohup uname cut sort ssh-keygen ps getconf"""


@pytest.fixture(scope="session")
def tools(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tools")
    for name in TOOLS.split():
        if path := shutil.which(name):
            os.symlink(path, folder / name)
    return folder


@pytest.fixture
def project(tmp_path, tools):
    """A project outside git. The test fails if it leaves a process behind."""
    project = Project(tmp_path, tools)
    yield project
    assert project.close() == []


@pytest.fixture
def repo(project):
    project.init_git()
    return project
