"""Reads text as people save it, and replaces files whole or not at all."""

import codecs
import fcntl
import json
import os
import re
import shutil
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from conductor.errors import ConductorError

Json = dict[str, Any]

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_ODD_SPACES = str.maketrans("\u00a0\u2007\u202f\u3000", "    ")
_STRING_OR_ODD_SPACE = re.compile(
    r""""(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'|([\u00a0\u2007\u202f\u3000])"""
)
_WESTERN = "cp1252"
_CODE_PAGES = [
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp874",
    "cp932",
    "gbk",
    "cp949",
    "cp950",
]


class SavedText(NamedTuple):
    """A file's text, and how to write it back in the same form."""

    text: str
    encoding: str = "utf-8"
    byte_order_mark: bytes = b""

    def doubt(self, name: str) -> str | None:
        """A file does not name its code page, so the reader is told which was assumed."""
        if self.encoding.startswith("utf"):
            return None
        return (
            f"{name} is not UTF-8 and was read as {self.encoding}. "
            "If its text looks wrong, save it as UTF-8."
        )

    def encode(self, text: str) -> bytes:
        return self.byte_order_mark + text.encode(self.encoding, "surrogateescape")


def decode(data: bytes, name: str) -> SavedText:
    mark, encoding = next(
        ((m, e) for m, e in _BYTE_ORDER_MARKS if data.startswith(m)), (b"", "utf-8")
    )
    head = data[:400]
    if not mark and head.count(0) > len(head) // 8:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        saved = SavedText(data[len(mark) :].decode(encoding), encoding, mark)
    except UnicodeDecodeError as error:
        has_utf8 = not data.decode("utf-8", "ignore").isascii()
        if encoding != "utf-8" or mark or (has_utf8 and _is_mostly_utf8(data)):
            line = data[: error.start].count(b"\n") + 1
            raise ConductorError(
                f"{name}:{line}: not valid {encoding}. Save the file as UTF-8."
            ) from None
        saved = _decode_code_page(data, name)
    if "\0" in saved.text:
        raise ConductorError(f"{name} holds NUL bytes, so it is not a text file. Save it as UTF-8.")
    return saved


def _decode_code_page(data: bytes, name: str) -> SavedText:
    # Only words outside ASCII are evidence, so that a changed mark cannot change the verdict.
    words = [word for word in data.split() if not word.isascii()]
    evidence = b" ".join(words[:2000])
    encoding: str | None = _WESTERN
    if (
        len(re.findall(rb"[\x80-\xff](?=[\x80-\xff])", evidence.replace(b"\xa0", b" ")))
        > len(words[:2000]) / 2
    ):
        from charset_normalizer import from_bytes

        guess = from_bytes(evidence, cp_isolation=_CODE_PAGES).best()
        encoding = guess.encoding if guess else None
    with suppress(UnicodeError):
        if (
            encoding
            and (saved := SavedText(data.decode(encoding, "surrogateescape"), encoding)).encode(
                saved.text
            )
            == data
        ):
            return saved
    raise ConductorError(
        f"{name} is not UTF-8, and its code page cannot be told. Save it as UTF-8."
    )


def decode_for_use(data: bytes, name: str) -> str:
    """The text of a file that is not written back. A doubt goes to stderr."""
    saved = decode(data, name)
    if doubt := saved.doubt(name):
        print(f"warning: {doubt}", file=sys.stderr)
    return saved.text


def _is_mostly_utf8(data: bytes) -> bool:
    """Tells a damaged UTF-8 file from a code page whose bytes look like UTF-8 here and there."""
    text = data.decode("utf-8", "replace")
    damaged = text.count("\ufffd")
    return sum(not character.isascii() for character in text) - damaged >= damaged


def plain_spaces(text: str) -> str:
    """Non-breaking spaces as ordinary ones. Every character keeps its place."""
    return text.translate(_ODD_SPACES)


def tidy_syntax(text: str) -> str:
    """JSON or TOML with plain newlines, and plain spaces outside its strings."""
    text = re.sub(r"\r\n?", "\n", text).rstrip("\x1a")
    return _STRING_OR_ODD_SPACE.sub(lambda match: " " if match[1] else match[0], text)


def write_atomically(path: Path, data: bytes, mode: int | None = None) -> None:
    """For Conductor's own files: a reader sees the old content or the new."""
    temporary = f"{path.parent}/.{os.urandom(6).hex()}.tmp"
    try:
        with open(temporary, "wb", buffering=0) as file:
            while data:
                data = data[file.write(data) :]
            if mode:
                os.fchmod(file.fileno(), mode)
        os.replace(temporary, path)
    except OSError:
        with suppress(OSError):
            os.unlink(temporary)
        raise


def replace_user_file(path: Path, data: bytes, expected: bytes) -> bool:
    """Rewrite a person's file, keeping its link, mode and owner.

    False if they changed it meanwhile.
    """
    target = path.resolve()
    folder = os.open(target.parent, os.O_RDONLY)
    try:
        # Another run or command may be at the same file. A lock file would stay in their project.
        with suppress(OSError):  # some network mounts cannot lock a folder
            fcntl.flock(folder, fcntl.LOCK_EX)
        return _replace_if_unchanged(target, data, expected)
    finally:
        os.close(folder)


def _replace_if_unchanged(target: Path, data: bytes, expected: bytes) -> bool:
    temporary = target.with_name(f".{target.name}.conductor-tmp")
    try:
        status = target.stat()
        with temporary.open("wb") as file:
            file.write(data)
            file.flush()
            os.fchmod(file.fileno(), status.st_mode & 0o7777)
            with suppress(PermissionError):
                os.fchown(file.fileno(), status.st_uid, status.st_gid)
            os.fsync(file.fileno())
        if target.read_bytes() != expected:
            return False
        os.replace(temporary, target)
        return True
    finally:
        temporary.unlink(missing_ok=True)


def write_script(path: Path, body: str) -> None:
    write_atomically(path, os.fsencode(f"#!/bin/sh\n{body}\n"), mode=0o755)


def remove_folder(path: Path) -> None:
    """With all that is in it, read-only folders included; or the file or link of that name."""
    if path.is_symlink() or not path.is_dir():
        with suppress(FileNotFoundError, NotADirectoryError):
            path.unlink()
        return
    try:
        shutil.rmtree(path)
    except PermissionError:
        for parent, names, _ in os.walk(path):
            for folder in (os.path.join(parent, name) for name in names):
                if not os.path.islink(folder):
                    os.chmod(folder, 0o700)
        shutil.rmtree(path)


def write_json(path: Path, value: object) -> None:
    write_atomically(path, json.dumps(value).encode() + b"\n")


def read_json(path: Path) -> Json:
    """One of Conductor's own JSON objects; empty if the file is absent or damaged."""
    try:
        value = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}
    return value if isinstance(value, dict) else {}
