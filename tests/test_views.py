"""What a person sees."""

import fcntl
import os
import pty
import re
import struct
import subprocess
import termios
from contextlib import suppress

import pytest
from harness import CONDUCTOR, await_, signal_, task

HOSTILE = '"]; <script>alert(1)</script> [red]x[/] \x1b]0;title\x07 {{ 7*7 }}'


def on_terminal(project, *args, until_text, then, env=None):
    """All that the command draws on 80 by 24. `then` is called once the text has appeared."""
    screen, terminal = pty.openpty()
    fcntl.ioctl(terminal, termios.TIOCSWINSZ, struct.pack("4H", 24, 80, 0, 0))
    env = project.env | {"TERM": "xterm-256color", **(env or {})}
    with subprocess.Popen(
        [CONDUCTOR, *args], cwd=project.root, env=env, stdin=terminal, stdout=terminal, stderr=terminal
    ):
        os.close(terminal)
        drawn = b""
        with suppress(OSError):
            while data := os.read(screen, 65536):
                drawn += data
                if then and until_text.encode() in drawn:
                    then = then() and None
    os.close(screen)
    return drawn.decode()


@pytest.mark.slow
def test_the_live_view_fits_the_screen_and_says_why_each_task_waits(project):
    project.plan(
        task(
            "holder",
            f"conductor bus progress 40 kneading; {await_('go')}",
            files="oven",
            title=HOSTILE,
            estimated_duration="1h",
        ),
        task("rival", "true", files="oven", estimated_duration="1m"),
        *(task(f"t{n}", "true", deps="holder") for n in range(197)),
        task("gate", gate="true"),
    )
    drawn = on_terminal(
        project, "execute", "t", until_text="kneading", then=lambda: project.flag("go"), env={"NO_COLOR": "1"}
    )
    frame = next(part for part in drawn.split("\r\x1b[2K") if "kneading" in part)
    rows = re.sub(r"\x1b\[[\d;?]*\w", "", frame).split("\r\n")
    assert len(rows) <= 24 and max(map(len, rows)) <= 80
    for words in ("0/200", "left", "40% kneading", "lock oven, held by holder", "after holder", "more"):
        assert words in "\n".join(rows)
    assert not re.search(r"\x1b\[[\d;]*3[0-8][;m]", drawn) and "\x1b]0" not in drawn and "[red]x[/]" in drawn


def test_status_watch_and_logs_follow_a_run_to_its_end(project):
    project.plan(task("a", f"echo before; {signal_('in')}; {await_('go')}; echo after"))
    run = project.start()
    project.await_flag("in")
    logs = project.spawn(CONDUCTOR, "logs", "t", "a", "-f")
    drawn = on_terminal(project, "status", "t", "--watch", until_text="before", then=lambda: project.flag("go"))
    assert "1 of 1 done" in drawn and "before\nafter\n" in logs.finish().out
    run.finish()


def test_piped_output_is_a_plain_line_for_each_event_and_a_summary(repo):
    repo.plan(task("a", "echo noise"), task("b", "touch kept; echo the cause; false", deps="a"))
    out = repo.run("execute", "t", "--retries", "0", code=1).out
    assert re.findall(r"(?m)^\[ *[\d.]+s\] (\w+) +(\w)", out) == [
        ("start", "a"),
        ("done", "a"),
        ("start", "b"),
        ("failed", "b"),
    ]
    for words in (
        "| the cause",
        "log: /",
        "saved work: refs/conductor/t/",
        "one after another",
        "Next: conductor logs t b",
    ):
        assert words in out
    assert "noise" not in out and "\x1b" not in out


def test_graph_and_report_keep_titles_and_output_as_text(project):
    project.plan(task("a", "true", title=HOSTILE), task("b", "echo '<img src=x>'; false", deps="a", verify="true"))
    project.execute(code=1)
    mermaid, dot = project.run("graph", "t").out, project.run("graph", "t", "--format", "dot").out
    assert "t0 ==> t1" in mermaid and ":::failed" in mermaid and "<" not in mermaid and mermaid.count('"') == 4
    assert '"a" -> "b" [color=' in dot and r'label="a \"];' in dot
    project.run("report", "t", "-o", "report.html")
    page = project.read("report.html")
    assert "&lt;script&gt;" in page and "&lt;img src=x&gt;" in page and page.count('<i class="retried"') == 3
    assert not re.search(r"<script|<img|https?://|\x1b", page)
