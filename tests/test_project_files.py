"""A Conductor project's own files say how far a track is: `tracks.md` and `metadata.json`."""

import json

import pytest
from harness import task

from conductor.plan.registry import Registry

HEADINGS = """\
# Tracks\r
## [ ] Track: Later\r
*Link: [./conductor/tracks/t2/](./conductor/tracks/t2/)*\r
Builds on [t](./conductor/tracks/t/).\r
---\r
## [?] Track: Ours\r
*Link: [./conductor/tracks/t/](./conductor/tracks/t/)*\r
```\r
## [ ] Track: A sample tracks/t/\r
```\r
"""
BULLETS = (
    "- [ ] **Track: Later**\n*Link: [x](./tracks/t-2/)*\n\n- [?] **Track: Ours**\n  *Link: [x](./tracks/t/index.md)*\n"
)
NUMBERED = "1. - [ ] **Track: After tracks/t**\n   *Link: ./tracks/u/*\n2. - [?] **Track: The /api/tracks/all route**\n   [x](./tracks/t/)\n"
TABLE = "| Status | Id |\n| - | - |\n| [ ] | tt |\n| [?] | t |\n| [ ] | [later](./tracks/later/) |"


@pytest.mark.parametrize("text", [HEADINGS, BULLETS, NUMBERED, TABLE], ids=["headings", "bullets", "numbered", "table"])
def test_only_the_tracks_own_box_changes(text):
    assert Registry(text.encode("utf-16"), "").with_mark("t", "x") == text.replace("[?]", "[x]").encode("utf-16")


@pytest.mark.slow
def test_the_registry_and_the_metadata_follow_the_track_and_are_committed(repo):
    def seen():
        metadata = json.loads(repo.read(repo.track / "metadata.json"))
        loop, sign = metadata["loop_state"], repo.read("conductor/tracks.md").split("] **Track: Ours")[0][-1]
        return (
            sign,
            metadata["status"],
            loop["current_step"],
            loop["step_status"],
            loop["checkpoints"]["EXECUTE"]["status"],
        )

    loop = {"current_step": "EVALUATE_PLAN", "step_status": "PASSED", "checkpoints": {"PLAN": {"status": "PASSED"}}}
    repo.write(repo.track / "metadata.json", json.dumps({"status": "new", "loop_state": loop}))
    repo.write("conductor/tracks.md", BULLETS.replace("[?]", "[ ]"))
    repo.plan(task("a", "touch a; echo mine >> conductor/tracks.md"), task("b", 'ls "$FLAGS/mended"', deps="a"))
    repo.commit()
    repo.execute("--retries", "0", code=1)
    assert seen() == ("~", "in_progress", "EXECUTE", "FAILED", "FAILED") and repo.git("status", "--porcelain") == ""
    repo.flag("mended")
    repo.execute()
    assert seen() == ("x", "completed", "EVALUATE_EXECUTION", "NOT_STARTED", "PASSED")
    assert repo.git("status", "--porcelain") == "" and "mine" in repo.read("conductor/tracks.md")

    # The project's own loop goes on from there, and is not set back.
    repo.write(
        repo.track / "metadata.json", repo.read(repo.track / "metadata.json").replace("EVALUATE_EXECUTION", "COMPLETE")
    )
    repo.execute()
    assert seen()[2] == "COMPLETE"
    repo.run("reject", "t", "a", "--note", "Again")
    assert seen() == ("~", "in_progress", "EXECUTE", "IN_PROGRESS", "IN_PROGRESS")
