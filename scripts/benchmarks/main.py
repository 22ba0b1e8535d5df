"""Print the tables of docs/performance.md. Every ratio comes from one run of this command; keep the machine idle."""

import argparse
import os
import platform
import sys
import tempfile
from pathlib import Path

import hdsa_fe  # noqa: F401  (first, since it limits BLAS to one thread)

# ruff: noqa: E402
WORDS = sys.argv[1:]
del sys.argv[1:]  # PETSc would read them

# isort: split
import default
import fields
import growth
import large
import online
import own_loops
import peers
from timing import Bench

PARTS = {
    "default": default.against_full_optimization,
    "inversions": fields.against_full_optimization,
    "loops": own_loops.against_pyadjoint,
    "online": online.real_time,
    "no-run": online.no_run,
    "rival": online.against_full_optimization,
    "commands": online.commands,
    "peers": peers.compare,
    "ensemble": growth.ensemble,
    "growth": growth.contaminant,
    "wildfire-growth": growth.wildfire,
    "field": growth.field,
    "large": large.reservoir,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all take about two hours")
    parser.add_argument("--mesh", type=Path, help="a mesh of the paper's size, in the place of the shipped one")
    parser.add_argument("--unknowns", type=int, default=500_000, help="the large size")
    arguments = parser.parse_args(WORDS)
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    print(f"{platform.machine()}, {len(os.sched_getaffinity(0))} cores")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), arguments.mesh, arguments.unknowns)
        for name in arguments.parts or PARTS:
            print(f"\n| {name} | measured |\n|---|---|", flush=True)
            for row in PARTS[name](bench):
                print("| {} | {} |".format(*row), flush=True)
