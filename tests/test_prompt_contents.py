"""What of the plan and the project reaches a worker."""

PLAN = """\
# Bread

## Phase 1: Bake

### Dough
Use rye.

- [ ] Task 1: Knead

### Oven
Use the stone.

- [ ] Task 2: Heat

**Checkpoint**: it is brown.

## Dev Notes
Never add sugar.
"""


def test_a_worker_gets_the_notes_that_concern_it_and_can_read_the_plan_and_the_conventions(repo):
    repo.plan(PLAN)
    repo.commit()
    repo.write("AGENTS.md", "Wash your hands.")  # uncommitted, so no worktree has it
    worker = """sed -n 's|^- /|/|p' | while read -r path; do cat "$path"; done > read-$CONDUCTOR_TASK_ID"""
    repo.execute("--worker-cmd", worker)

    [first], [second] = repo.prompts("1"), repo.prompts("2")
    assert "Use rye." in first and "Use the stone." not in first
    assert "Use the stone." in second and "Use rye." not in second
    assert all(words in prompt for prompt in (first, second) for words in ("it is brown", "Never add sugar."))
    assert "Wash your hands." in repo.read("read-1") and "Task 2: Heat" in repo.read("read-1")
