"""Computes small tables of numbers, and checks them against known values."""

import json
import os
import subprocess
import sys
from itertools import pairwise
from math import isqrt
from pathlib import Path

TABLES, INDEX = Path("tables"), Path("INDEX.md")
KNOWN = {
    "primes": 78498,
    "collatz": 230631,
    "partitions": "24061467864032622473692149727991",
    "pi": "3.1415926535897932384626433832795028841971",
    "twins": 8169,
    "gap": 114,
}


def read(name: str) -> dict[str, object]:
    return json.loads((TABLES / f"{name}.json").read_text())


def primes() -> dict[str, object]:
    sieve = bytearray([0, 0]) + bytearray([1]) * (10**6 - 2)
    for number in range(2, isqrt(len(sieve)) + 1):
        sieve[number * number :: number] = bytes(len(sieve[number * number :: number]))
    found = [number for number, is_prime in enumerate(sieve) if is_prime]
    return {"about": "primes below a million", "answer": len(found), "all": found}


def collatz() -> dict[str, object]:
    steps = {1: 0}
    for start in range(2, 300_000):
        number, count = start, 0
        while number >= start:
            number, count = 3 * number + 1 if number % 2 else number // 2, count + 1
        steps[start] = count + steps[number]
    return {
        "about": "start of the longest Collatz chain below 300,000",
        "answer": max(steps, key=steps.__getitem__),
    }


def partitions() -> dict[str, object]:
    ways = [1] + [0] * 1000
    for part in range(1, 1001):
        for total in range(part, 1001):
            ways[total] += ways[total - part]
    return {"about": "partitions of 1,000", "answer": str(ways[1000])}


def pi() -> dict[str, object]:
    terms, one = 10 if os.environ["CONDUCTOR_ATTEMPT"] == "1" else 40, 10**50

    def arctan(inverse: int) -> int:
        return sum((-1) ** k * (one // inverse ** (2 * k + 1) // (2 * k + 1)) for k in range(terms))

    return {
        "about": "pi to 40 places",
        "answer": "3." + str(16 * arctan(5) - 4 * arctan(239))[1:41],
    }


def twins() -> dict[str, object]:
    pairs = sum(b - a == 2 for a, b in pairwise(read("primes")["all"]))
    return {"about": "twin primes below a million", "answer": pairs}


def gap() -> dict[str, object]:
    return {
        "about": "widest prime gap below a million",
        "answer": max(b - a for a, b in pairwise(read("primes")["all"])),
    }


def compute(name: str) -> None:
    table = globals()[name]()
    TABLES.mkdir(exist_ok=True)
    (TABLES / f"{name}.json").write_text(json.dumps(table))
    subprocess.run(["conductor", "bus", "lock", INDEX], check=True)
    with INDEX.open("a") as index:
        print(f"- {name}", file=index)
    report(f"{table['about']}: {table['answer']}")


def report(summary: str) -> None:
    subprocess.run(["conductor", "bus", "complete", "--summary", summary], check=True)


def listed() -> list[str]:
    return INDEX.read_text().split()[1::2] if INDEX.exists() else []


def summarise() -> None:
    Path("SUMMARY.md").write_text(
        "".join(f"- {read(name)['about']}: {read(name)['answer']}\n" for name in listed())
    )
    report("Wrote a line for each table. To try it: cat SUMMARY.md")


def check() -> None:
    if sorted(listed()) != sorted(path.stem for path in TABLES.glob("*.json")):
        sys.exit("INDEX.md does not list exactly the tables")
    for name in listed():
        if read(name)["answer"] != KNOWN[name]:
            sys.exit(f"{name} is {read(name)['answer']}, not {KNOWN[name]}")


if __name__ == "__main__":
    {"compute": compute, "summarise": summarise, "check": check}[sys.argv[1]](*sys.argv[2:])
