"""How a person learns what happened: `notify`, `wait --news` and the brief."""

import json
import subprocess

import pytest
from harness import CONDUCTOR, await_, once, task, until
from rich.cells import cell_len

from conductor.plan.formats.markdown.criteria import criteria_in
from conductor.schedule.records import Pause
from conductor.schedule.state import State
from conductor.track.calls import long_pauses

QUESTION = "Is $(touch pwned) `touch pwned` right?"
LOG = 'cat >> "$FLAGS/told"'


def told(project):
    path = project.flags / "told"
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


@pytest.mark.slow
def test_notify_hears_of_each_call_for_a_person_once_and_while_the_run_goes_on(project):
    project.program("asker", f"conductor bus ask '{QUESTION}'")
    project.plan(
        "## Phase 1\n",
        task("a", "true"),
        task("gate", gate="true"),
        "## Phase 2\n",
        task("asker", "asker"),
        task("failer", "false"),
        task("slow", await_("go")),
    )
    options = ("--unattended", "--notify", LOG, "--retries", "1")
    run = project.start(*options)
    until(lambda: len(told(project)) == 3, "three calls")
    project.flag("go")
    run.finish(1)
    events = {call["event"]: call for call in told(project)}
    assert events["question"] == {"event": "question", "track": "t", "task_id": "asker", "text": QUESTION}
    assert (events["gate"]["task_id"], events["failed"]["task_id"]) == ("gate", "failer")
    assert told(project)[3]["event"] == "ended" and "2 of 5 done" in events["ended"]["text"]
    project.run("reject", "t", "a", "--note", "Again")
    project.execute(*options, "--detach")
    project.run("wait", "t", code=1)
    assert sorted(call["event"] for call in told(project)[4:]) == ["ended", "failed", "gate"]
    assert not (project.root / "pwned").exists()


@pytest.mark.slow
def test_a_notify_that_fails_or_hangs_is_a_warning(project):
    project.plan(task("gate", gate="true"))
    notes = project.execute("--notify", once("first", "sleep 300", "echo no network; exit 7"), code=3).json["warnings"]
    assert any("timed out" in note for note in notes) and any("code 7. no network" in note for note in notes)


def test_only_a_long_pause_calls_for_a_person_and_its_renewals_do_not():
    state, keys = State(), []
    for until_ in (1010, 1070, 1150):
        state.pauses["claude"] = Pause(until_, 1, since=1000)
        keys.append([call.key for call in long_pauses(state, now=until_ - 5)])
    assert keys[0] == [] and keys[1] == keys[2] != [] and not long_pauses(state, now=2000)


@pytest.mark.slow
def test_news_is_told_once_wakes_for_a_question_and_is_small_when_quiet(project):
    asker = once("asked", f"{await_('ask')}; conductor bus ask Which?")
    project.plan(task("slow", await_("go")), task("asker", asker), *(task(f"t{n}", "true") for n in range(20)))
    run = project.start()
    project.await_message("TASK_COMPLETE", 20)

    def poll(code=124):
        return project.run("wait", "t", "--news", "--json", "--timeout", "0.1", code=code)

    assert sum(item["event"] == "done" for item in poll().json["news"]) == 20
    waiting = project.spawn(CONDUCTOR, "wait", "t", "--news", "--json")
    project.flag("ask")
    woken = waiting.finish(124).json
    assert woken["news"] == [{"event": "question", "task_id": "asker", "text": "Which?"}]
    assert woken["next_step"] == "ESCALATE_TO_USER" and any("approve t asker" in c for c in woken["next_commands"])
    quiet = poll()
    assert len(quiet.out) < 500 and quiet.json["news"] == [] and quiet.json["running"]
    assert quiet.json["counts"] == {"done": 20, "running": 1, "waiting": 1}
    project.run("approve", "t", "asker", "--note", "That")
    project.flag("go")
    run.finish()
    last = poll(0).json
    assert (last["news"][-1]["event"], last["next_step"]) == ("ended", "EVALUATE_EXECUTION") and not poll(0).json[
        "news"
    ]


@pytest.fixture
def morning(repo):
    repo.program(
        "agent",
        """
        case $CONDUCTOR_TASK_ID in
        3.1) exec conductor bus ask 'Red or <b>blue</b>?';;
        3.2) echo the cause; exit 1;;
        esac
        echo "by $CONDUCTOR_WORKER_ID" >> $CONDUCTOR_TASK_ID.txt
        if [ -e "$FLAGS/overlap" ] || [ $CONDUCTOR_TASK_ID = 2.1 ]; then echo "by $CONDUCTOR_WORKER_ID" >> both.txt; fi
        conductor bus propose 'Cache it' --details 'It is slow'
        conductor bus complete --summary "Made $CONDUCTOR_TASK_ID. **To try it:** open $CONDUCTOR_TASK_ID.txt"
        """,
    )
    repo.plan("""\
        ## Phase 1
        - [ ] Task 1.1: Lay it <!-- files: other.txt -->
          - Acceptance: it is level
        - [ ] Task 1.2: Manual verification
          - Bring a spirit level
        ## Phase 2
        - [ ] Task 2.1: Paint it
        - [ ] Task 2.2: Manual verification
        ## Phase 3
        - [ ] Task 3.1: Choose <!-- deps: none -->
        - [ ] Task 3.2: Sell it <!-- deps: none -->
        - [ ] Task 3.3: Manual verification
        """)
    repo.commit()
    night(repo)
    return repo


def night(repo):
    repo.execute("--unattended", "--worker-cmd", "agent", "--verify", "true", "--retries", "0", code=1)


@pytest.mark.slow
def test_the_brief_is_worst_first_and_gives_each_matter_its_command(morning):
    out = morning.run("brief", "t").out
    in_order = [
        *("Failed 3.2", "the cause", "conductor logs t 3.2", "Red or <b>blue</b>?", 'approve t 3.1 --note "ANSWER"'),
        *(
            "Gate 1.2",
            "spirit level",
            "did not declare",
            "it is level",
            "Made 1.1.",
            "open 1.1.txt",
            "passed",
            "git diff",
        ),
        *("conductor reject t 1.2", "Gate 2.2", "Paint it", "not reached yet: 3.3", "Cache it", "approve t proposal-1"),
    ]
    assert [out.index(words) for words in in_order] == sorted(out.index(words) for words in in_order)
    assert len(out.splitlines()) < 50
    one = morning.run("brief", "t", "2.2").out
    assert "Paint it" in one and "Lay it" not in one and "Failed" not in one
    assert "it is level" in morning.run("brief", "t", "1.1").out
    assert morning.status().tasks["1.1"]["acceptance"] == "it is level"
    morning.run("report", "t", "-o", "report.html")
    page = morning.read("report.html")
    assert page.index("open 1.1.txt") < page.index("Timeline") and "&lt;b&gt;blue" in page


@pytest.mark.parametrize("is_overlapping", [False, True])
@pytest.mark.slow
def test_a_gates_diff_shows_exactly_its_work_also_when_other_work_lies_between(morning, is_overlapping):
    if is_overlapping:
        morning.flag("overlap")
    morning.run("reject", "t", "1.2", "--note", "It wobbles")
    night(morning)
    gate = morning.run("brief", "t", "--json").json["gates"][0]
    diff = subprocess.check_output(gate["diff_command"], shell=True, cwd=morning.track, env=morning.env, text=True)
    authors = {line.partition("-")[2] for line in diff.splitlines() if line.startswith("+by ")}
    assert authors == {"1.1", "1.2-fix"} == {one["id"] for one in gate["tasks"]} and "plan.md" not in diff
    assert gate["diff_command"].count("git diff") == 1 + is_overlapping
    assert gate["tasks"][1]["rejections"] == ["It wobbles"]


@pytest.mark.slow
def test_doubtful_and_repaired_work_leads_both_briefs_with_the_note_that_it_answers(repo):
    repo.program(
        "agent",
        """
        test -e $CONDUCTOR_TASK_ID.txt && said=Mended || said='Made it. To try it: knock'
        echo more >> $CONDUCTOR_TASK_ID.txt
        conductor bus complete --summary "$said"
        """,
    )
    repo.plan("""\
        - [ ] Task 1: Plain
        - [ ] Task 2: Conductor - User Manual Verification 'Floor' (Protocol in workflow.md)
        - [ ] Task 3: Sound
        - [ ] Task 4: Crooked
        - [ ] Task 5: Stray <!-- files: other.txt -->
        - [ ] Task 6: Manual verification
        - [ ] Task 7: Ungated
        """)
    repo.commit()
    options = ("--defer-gates", "--worker-cmd", "agent", "--verify", "true", "--no-merge")
    repo.execute(*options, code=3)
    repo.run("reject", "t", "4", "--note", "It leans")
    repo.execute(*options, code=3)
    out, page = repo.run("brief", "t").out, repo.read(repo.run("report", "t").out.strip())
    in_order = [
        "Gate 6",
        "Stray",
        "Crooked",
        "It leans",
        "Mended",
        "Sound",
        "has not merged",
        "Gate 2: Floor",
        "Ungated",
    ]
    for text in (out, page.partition("Timeline")[0]):
        assert sorted(in_order, key=text.index) == in_order and "2 gates, 1 flagged task" in text
    assert out.count("knock") == 3 and "uncut" not in out
    one = repo.run("brief", "t", "4").out
    assert "Made it." in one and "knock" in one


def test_a_narrow_brief_keeps_commands_whole_and_says_what_it_cut(project):
    command = "make " + "a-long-target " * 7 + "end"
    said = (
        f"I was unable to try it: no browser. {'收据' * 200}\n## How to try it\n```sh\n{command}\n```\nOr `{command}`"
    )
    project.write("said", said)
    project.plan(task("a", 'conductor bus complete --summary "$(cat said)"'))
    project.execute()
    rows = project.run("brief", "t", env=project.env | {"COLUMNS": "80"}).out.splitlines()
    assert sum(command in row for row in rows) == 2 and not any("```" in row for row in rows)
    assert all(cell_len(row) <= 80 for row in rows if command not in row)
    assert any("unable to try it: no browser" in row for row in rows) and "conductor brief t ID" in rows[-2]
    assert project.run("brief", "t", "a").out.count("收") == 200


@pytest.mark.parametrize(
    ("text", "criteria"),
    [
        ("  - **Acceptance**: it works\n    well\n  - Files: a.py", "it works\nwell"),
        ("**Acceptance Criteria:**\n\n- [ ] one\n- [ ] two\n\n**Notes:**\n- no", "- [ ] one\n- [ ] two"),
        ("  - Done when:\n    - one\n  - Something else", "- one"),
        ("#### Acceptance criteria\nIt works.\n#### Notes\nNo.", "It works."),
        ("  - Acceptance of cookies is asked for", ""),
    ],
)
def test_acceptance_criteria_are_found_in_prose(text, criteria):
    assert criteria_in(text.split("\n")) == criteria
