"""Lets `tests && linter` reach its linter, though some tests are known to fail. Pure."""

import re
import shlex

OTHER_STEP_FAILED = 97

# Quotes, escapes and groups are taken whole, so an operator that is found stands at the top.
_TOKEN = re.compile(r"""\\.|'[^']*'|"(?:\\.|[^"\\])*"|`[^`]*`|&&|\|\||[<>]&|&>|.""", re.S)
_COMPOUND = re.compile(
    r"(?:^|[;(&|\n])\s*(?:if|for|while|until|case|exit|exec|\{)(?:\s|$)|(?:^|\s)#|<<"
)
_DEEPEST = 6

_SCRIPT = """\
_project=$PWD; _began="$TMPDIR/check-began"; : > "$_began"; _tests=0; _other=0
_go_on() {{
  _code=$?
  if [ $_tests = 0 ] && [ $_other = 0 ]; then
    for _report in {reports}; do
      if [ -f "$_report" ] && ! [ "$_began" -nt "$_report" ]; then _tests=$_code; return 0; fi
    done
  fi
  _other=1; return $_code
}}
{chain}
_code=$?
if [ $_other = 1 ] || {{ [ $_tests != 0 ] && [ $_code != 0 ]; }}; then exit {other}; fi
exit $((_tests + _code))
"""


def past_failing_tests(command: str, report_pattern: str) -> str:
    """The command, going on at an `&&` after the step that has written the report.

    It exits as that step did, or with OTHER_STEP_FAILED. Any other form of command stays as it is.
    """
    steps = _steps(command)
    if len(steps) < 2:
        return command
    chain = " || _go_on && ".join(steps)
    return _SCRIPT.format(
        reports=_as_shell_globs(report_pattern), chain=chain, other=OTHER_STEP_FAILED
    )


def _steps(command: str) -> list[str]:
    steps, depth = [""], 0
    tokens = _TOKEN.findall(command.strip())
    if _COMPOUND.search("".join(token if token[0] not in "\\'\"`" else "_" for token in tokens)):
        return [command]
    for token in tokens:
        depth += (token == "(") - (token == ")")
        ends_the_chain = token in (";", "||", "&") or (token == "\n" and steps[-1].strip())
        if token == "&&" and not depth:
            steps.append("")
        elif ends_the_chain and not depth and len(steps) > 1:
            return [command]
        else:
            steps[-1] += token
    return [step.strip() for step in steps]


def _as_shell_globs(pattern: str) -> str:
    """With the project's folder spelt out, since a step may leave it."""
    parts = re.split(r"(\*\*/|[*?])", pattern)
    globs = (
        "".join(
            "*/" * depth if part == "**/" else part if part in "*?" else shlex.quote(part)
            for part in parts
        )
        for depth in range(_DEEPEST if "**/" in parts else 1)
    )
    return " ".join(f'"$_project"/{glob}' for glob in globs)
