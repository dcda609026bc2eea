"""A batch that is killed just after it has charged a card, and then run again.

The card is charged once.
"""

import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from conductor.durable import Call, DurableContext, NotExecuted


def check_out(folder: Path, crashes: bool) -> None:
    card = folder / "card"

    def look_up(item: str) -> dict[str, object]:
        return {"item": item, "price": 4 * len(item)}

    def pay(order: int) -> str:
        with card.open("a") as charges:
            print(order, file=charges)
        if crashes:
            os.kill(os.getpid(), signal.SIGKILL)
        return f"paid for order {order}"

    def find_payment() -> str:
        if not card.exists():
            raise NotExecuted
        return "paid for order 7, says the bank"

    with DurableContext(folder / "state") as context:
        outcomes = context.durable_execute_all(
            [Call(item, look_up, args=(item,)) for item in ("tea", "scones")]
        )
        outcomes.append(
            context.durable_execute(Call("pay", pay, kwargs={"order": 7}, reconciler=find_payment))
        )
    for outcome in outcomes:
        print(f"  {outcome.id}: {outcome.value}{' (replayed)' if outcome.replayed else ''}")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        check_out(Path(sys.argv[1]), crashes=True)
    with tempfile.TemporaryDirectory() as scratch:
        killed = subprocess.run([sys.executable, __file__, scratch])
        print(f"The first run died of signal {-killed.returncode}. The second:")
        check_out(Path(scratch), crashes=False)
        print("Charges on the card:", len(Path(scratch, "card").read_text().split()))
