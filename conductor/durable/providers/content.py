"""A result as what a model can be shown: text and images."""

import json
from typing import Any, NamedTuple

from conductor.files import Json

_IMAGE_TYPES = ("image/png", "image/jpeg", "image/gif", "image/webp")  # every provider's
_MCP_BLOCKS = ("text", "image", "audio", "resource", "resource_link")


class Image(NamedTuple):
    media_type: str
    data: str  # base64

    @property
    def url(self) -> str:
        return f"data:{self.media_type};base64,{self.data}"


class Content(NamedTuple):
    ok: bool
    value: Any  # without its images
    error: str | None
    images: list[Image]

    @classmethod
    def of(cls, result: Json) -> "Content":
        value = result["result"]
        blocks = value if isinstance(value, list) else [value]
        is_mcp = all(isinstance(one, dict) and one.get("type") in _MCP_BLOCKS for one in blocks)
        images = [
            Image(one["mimeType"], one["data"]) for one in blocks if is_mcp and _is_image(one)
        ]
        if images:
            rest = (one.get("text", one) for one in blocks if not _is_image(one))
            value = "\n".join(map(_as_text, rest))
        return cls(result["ok"], value, result["error"], images)

    @property
    def text(self) -> str:
        if self.ok:
            return _as_text(self.value)
        is_said = self.value in (None, "", self.error)
        return f"Error: {self.error}" + ("" if is_said else f"\n{_as_text(self.value)}")


def _is_image(block: Json) -> bool:
    has_data = isinstance(block.get("data"), str)
    return block["type"] == "image" and has_data and block.get("mimeType") in _IMAGE_TYPES


def _as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
