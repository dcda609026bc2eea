import pytest
from harness import Project, link_tools
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=150, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def tools(tmp_path_factory):
    return link_tools(tmp_path_factory.mktemp("tools"))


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
