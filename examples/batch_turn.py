"""A model's whole turn through `conductor batch --reply`, with the `openai` package.

The package reads OPENAI_API_KEY, and OPENAI_BASE_URL for any other Chat Completions service:

    python examples/batch_turn.py MODEL
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from openai import OpenAI

SETTINGS = """
[tools.stock]
command = ["sh", "-c", "grep -qi tea && echo 12 || echo 0"]
"""
STOCK = {
    "name": "stock",
    "description": "How many of an item the shop has",
    "parameters": {"type": "object", "properties": {"item": {"type": "string"}}},
}


def run_calls(reply: str, shop: Path) -> list[dict[str, object]]:
    batch = [sys.executable, "-m", "conductor", "batch", "-", "--state", "state", "--reply"]
    done = subprocess.run(batch, input=reply, stdout=subprocess.PIPE, text=True, cwd=shop)
    if done.returncode not in (0, 1):  # 1: a call failed, which the results tell the model
        sys.exit(done.returncode)
    return json.loads(done.stdout)


def converse(model: str, shop: Path) -> str:
    client = OpenAI()
    messages = [{"role": "user", "content": "Do we have tea and scones?"}]
    while True:
        reply = client.chat.completions.create(
            model=model, messages=messages, tools=[{"type": "function", "function": STOCK}]
        )
        message = reply.choices[0].message
        if not message.tool_calls:
            return message.content
        messages += [message, *run_calls(reply.model_dump_json(), shop)]


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "conductor.toml").write_text(SETTINGS)
        print(converse(sys.argv[1], Path(scratch)))
