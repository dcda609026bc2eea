"""A task's check. GSD defines only `<automated>` as a command; the rest of `<verify>` is prose."""

import html
import re
import shlex
import textwrap

from conductor.plan.formats.gsd.elements import children

_WRAPPED = re.compile(r"<!\[CDATA\[(.*)\]\]>|```\w*\n(.*)```|`([^`]*)`", re.S)
_ENTITY = re.compile(r"&(?:amp|lt|gt|quot|apos);")
_PROSE = re.compile(r"(?i:missing|n/?a|none|manual\w*|tbd)\b(?![=./-]\w)|[A-Z][a-z]+[ :,]|[`(]\w+ ")
_CHANGE_OF_FOLDER = re.compile(r"""cd +(["']?)(/.*?)\1 *(?:&&|;|\n)\s*""")
_A_MACHINES_PATH = re.compile(
    r"""(?<![\w./}):-])(?:/(?:home|Users|root|mnt|Volumes|workspaces?)/|[A-Za-z]:[\\/]\w)"""
    r"""|\bcd +["']?(?:~|\$HOME|/(?!tmp\b))"""
)
# GSD's agents run bash, and to `sh` some of its forms mean something else.
_NEEDS_BASH = re.compile(
    r"\[\[ |<\(|<<<|&>|\|&|\$'| == |\{\S+,\S+\}|\bsource |(?i:pipefail|pipestatus)"
)
_EXPECTS_FAILURE = re.compile(r"\bRED\b|(?i:\bfailing tests?\b|\btests? (?:should |must )?fail\b)")
_EXPECTS_SUCCESS = re.compile(r"\bGREEN\b|(?i:\bpass)")


def check_of(body: str, root: str) -> tuple[str | None, list[str]]:
    """The command, and for each `<automated>` that is left out of it the reason."""
    commands, reasons = [], []
    aim = " ".join(children(body, "name", "done"))
    is_red = _EXPECTS_FAILURE.search(aim) and not _EXPECTS_SUCCESS.search(aim)
    for written in children("\n".join(children(body, "verify")) or body, "automated"):
        command = _from_root(_unwrapped(written), root)
        if not command or (_PROSE.match(command) and not command.startswith("(cd ")):
            reasons.append("it is no command")
        elif root in command or _A_MACHINES_PATH.search(command):
            reasons.append("it names a path outside the worker's copy of the project")
        elif is_red:
            reasons.append("the task is to leave its tests failing")
        else:
            needs_bash = _NEEDS_BASH.search(command)
            commands.append(f"bash -c {shlex.quote(command)}" if needs_bash else command)
    if len(commands) > 1:  # each begins in the project's root
        commands = [f"({c}\n)" if "#" in c or "\n" in c else f"( {c} )" for c in commands]
    return " && ".join(commands) or None, reasons


def _unwrapped(text: str) -> str:
    if wrapped := _WRAPPED.fullmatch(text):
        text = wrapped[wrapped.lastindex or 0]
    elif "&" not in _ENTITY.sub("", text):  # else it is not escaped, and means them as they stand
        text = _ENTITY.sub(lambda entity: html.unescape(entity[0]), text)
    return textwrap.dedent(text).strip()


def _from_root(command: str, root: str) -> str:
    """`cd /the/checkout && …` would check the checkout, and not the worker's work."""
    change = _CHANGE_OF_FOLDER.match(command)
    if not change or not f"{change[2]}/".startswith(f"{root}/"):
        return command
    below, rest = change[2].removeprefix(root).strip("/"), command[change.end() :]
    return f"cd {shlex.quote(below)} && {rest}" if below else rest
