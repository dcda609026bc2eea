"""Renders prompts. A plan's text is data for the templates and is never rendered itself."""

from collections.abc import Mapping
from pathlib import Path

import jinja2
from jinja2.sandbox import SandboxedEnvironment

from conductor.config import TypeSettings
from conductor.errors import ConductorError
from conductor.files import decode
from conductor.text import fenced

_BUILT_IN = Path(__file__).parent / "templates"
_TYPES = ("code", "ui", "integration", "test")
PROJECT_TEMPLATES = "conductor/templates"


class Prompts:
    def __init__(self, root: Path, types: Mapping[str, TypeSettings]) -> None:
        self._root = root
        self._types = types
        self._environment = SandboxedEnvironment(
            loader=jinja2.FunctionLoader(self._source),
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
            keep_trailing_newline=True,
        )
        self._environment.filters["fenced"] = fenced

    def _own_template(self, name: str) -> Path | None:
        if template := self._types.get(name.removesuffix(".md"), TypeSettings()).template:
            if not (self._root / template).is_file():
                raise ConductorError(
                    f"The template {template} does not exist. Mend [types] in conductor.toml."
                )
            return self._root / template
        path = self._root / PROJECT_TEMPLATES / name
        return path if "/" not in name and path.is_file() else None

    def _source(self, name: str) -> tuple[str, str, None] | None:
        """`x.md` is the project's template if it has one; `builtin/x.md` is always Conductor's."""
        path = self._own_template(name) or _BUILT_IN / name.removeprefix("builtin/")
        return (
            (decode(path.read_bytes(), str(path)).text, str(path), None) if path.is_file() else None
        )

    def for_type(self, task_type: str, **context: object) -> str:
        name, may_have_own = f"{task_type}.md", task_type.isidentifier() or task_type in self._types
        has_template = task_type in _TYPES or (may_have_own and self._own_template(name))
        return self.render(name if has_template else "base.md", **context)

    def render(self, name: str, **context: object) -> str:
        try:
            return self._environment.select_template([name, "base.md"]).render(context)
        except jinja2.TemplateSyntaxError as error:
            raise ConductorError(
                f"{error.filename}:{error.lineno}: {error.message} Mend the template."
            ) from None
        except (jinja2.TemplateError, RecursionError) as error:
            raise ConductorError(
                f"The prompt template {self._own_template(name) or name} failed: {error}. Mend it; "
                'to build on Conductor\'s own, start with {% extends "builtin/base.md" %}.'
            ) from None
