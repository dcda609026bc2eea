"""The journal is typed: a message counts whole, or changes nothing."""

import json
import pickle
import subprocess
import sys
import textwrap
from contextlib import suppress

import pytest
from harness import SOURCE, signal_, task
from hypothesis import given
from hypothesis import strategies as st

from conductor.journal.entries import ENTRY_TYPES, entry_of
from conductor.journal.message import ORCHESTRATOR, Message, Misfit, to_json
from conductor.schedule import fold
from conductor.schedule.state import State

STORED = [
    [Message.decode(line) for line in path.read_bytes().splitlines()]
    for path in sorted(SOURCE.glob("tests/fixtures/format-1/runs/**/queue.jsonl"))
]
ODD_VALUES = [None, True, -1, 0.5, "", "nobody", [], ["nobody"], [[]], {}, {"id": 1}]


def leaves(value, path=()):
    """The path of each value inside, at any depth."""
    inner = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    for key, item in inner:
        yield (*path, key)
        yield from leaves(item, (*path, key))


def contents(state):
    state.forget_frontier()
    return pickle.dumps(state)


def test_each_entry_writes_what_the_release_wrote():
    seen = set()
    for message in (message for journal in STORED for message in journal if message.type in ENTRY_TYPES):
        written = json.loads(json.dumps(to_json(entry_of(message))))
        for *path, key in leaves(message.payload):
            stored, ours = message.payload, written
            for step in path:
                stored, ours = stored[step], ours[step]
            if isinstance(stored, dict) and key not in ours:
                assert stored[key] in (None, False, "pending"), f"{message.type} loses {key}"
            elif not isinstance(stored[key], dict | list):
                assert ours[key] == stored[key]
        seen.add(message.type)
    assert len(seen) == 44


@given(st.data())
def test_a_line_that_does_not_fit_changes_nothing_and_no_line_breaks_the_fold(data):
    journal = data.draw(st.sampled_from([journal for journal in STORED if journal[1].source == ORCHESTRATOR]))
    position = data.draw(st.integers(1, len(journal) - 1))
    state = State()
    for message in journal[:position]:
        fold.apply(state, message)
    payload = json.loads(json.dumps(journal[position].payload))
    *path, key = data.draw(st.sampled_from(list(leaves(payload)) or [("extra",)]))
    holder = payload
    for step in path:
        holder = holder[step]
    holder[key] = data.draw(st.sampled_from(ODD_VALUES))

    before = contents(state)
    try:
        fold.apply(state, journal[position]._replace(payload=payload))
    except Misfit:
        assert contents(state) == before
    for message in journal[position + 1 :]:
        with suppress(Misfit):
            fold.apply(state, message)
    assert all(state.state_of(task) for task in state.tasks.values())


@pytest.mark.parametrize(
    ("type", "payload", "complaint"),
    [
        ("TASK_RESET", {"task_ids": ["a", "nobody"]}, "no task nobody"),
        ("TASK_RESET", {"task_ids": "a"}, "Expected `array`"),
        ("TASK_RESTE", {"task_ids": ["a"]}, "does not know the type"),
        ("PLAN_READ", {"tasks": [{"id": "a"}, {"id": "b", "continues": "gone"}], "groups": {}}, "no task gone"),
        ("PLAN_READ", {"tasks": [{"id": "a", "depends_on": ["a"]}], "groups": {}}, "wait for each other"),
        ("TASK_FAILED", {"worker_id": "w9", "task_id": "a", "attempt": 1, "error": "", "was_retried": True}, "w9"),
    ],
)
def test_a_bad_line_is_skipped_with_a_warning(project, type, payload, complaint):
    project.plan(task("a", "true"))
    before = project.execute().json["tasks"]
    with (project.bus / "queue.jsonl").open("a") as journal:
        print(json.dumps(project.messages()[-1] | {"type": type, "payload": payload}), file=journal)
    after = project.status().json
    assert after["tasks"] == before and complaint in after["warnings"][-1]


@pytest.mark.parametrize("trouble", ["a torn line", "a plan that is no text", "a bad key"])
def test_stop_returns_after_a_crash_whatever_it_has_to_warn_of(repo, trouble):
    plan = repo.plan(task("a", f"touch half; {signal_('in')}; sleep 300"))
    run = repo.start()
    repo.await_flag("in")
    run.kill()
    if trouble == "a torn line":
        with (repo.bus / "queue.jsonl").open("a") as journal:
            journal.write('{"id": "msg-1", "type": "PROG')
    else:
        plan.write_bytes(b"\0" if trouble == "a plan that is no text" else b"- [ ] x <!-- retries: many -->")
    assert "warning: " in repo.run("stop", "t").err
    assert repo.processes() == []
    assert repo.git("ls-tree", "--name-only", repo.status().tasks["a"]["saved_work"], "half") == "half"


def test_a_file_name_that_is_not_utf_8_passes_through_the_journal(repo):
    repo.plan(task("a", r"touch $(printf 'caf\351')"))
    repo.execute()
    assert repo.status().tasks["a"]["files_modified"] == ["caf\udce9"]


def test_mypy_catches_a_wrong_type_or_field(tmp_path):
    script = tmp_path / "mistakes.py"
    script.write_text(
        textwrap.dedent("""\
        from conductor.journal import entries
        entries.TaskSkiped("a")
        entries.TaskSkipped(task="a")
        entries.TaskReset(task_ids="a")
        entries.TaskSkipped("a").worker_id
        entries.TaskSkipped("a").task_id = "b"
        own: entries.OrchestratorEntry = entries.Progress()
        """)
    )
    options = ["--config-file=", "--cache-dir", tmp_path / "cache", "--follow-imports=silent"]
    done = subprocess.run([sys.executable, "-m", "mypy", *options, script], cwd=SOURCE, capture_output=True, text=True)
    refused = {int(line.split(":")[1]) for line in done.stdout.splitlines() if ": error: " in line}
    assert refused == {2, 3, 4, 5, 6, 7}, done.stdout
