"""`rare-gym report`. It imports no torch, and runs nothing from the file."""

from argparse import Namespace
from pathlib import Path

from algorithms.analysis.files import find_run, writable
from algorithms.run.run import Run


def main(args: Namespace) -> int:
    run = Run.load(args.run)
    run.report(writable(Path(args.out), [find_run(args.run)]), args.title)
    print(f"Wrote {args.out}")
    return 0
