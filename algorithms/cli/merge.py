"""`rare-gym merge`. It imports no torch, and runs nothing from the files."""

import sys
from argparse import Namespace
from pathlib import Path

from algorithms.analysis.files import find_run, move_aside, refuse_replacing_a_run, with_default_suffix, writable
from algorithms.cli.results import exit_code, print_result
from algorithms.run.run import Run
from rare_gym.common.extras import require
from rare_gym.common.validation import positive


def main(args: Namespace) -> int:
    paths = list(map(find_run, args.runs))
    out = args.out and writable(with_default_suffix(args.out), paths)
    if args.steps_per_hour is not None:
        positive("--steps-per-hour", args.steps_per_hour)
    if args.report:
        refuse_replacing_a_run(writable(Path(args.report), [*paths, out]))
        require("matplotlib", "plot")
    run = Run.merge(paths, probe=not args.no_probe)
    result = run.estimate()
    try:
        print_result(run, result, args, ("Runs", len(run.record.parts)))
    finally:
        if out:
            if out.is_file() and out.stat().st_size:
                print(f"rare-gym: moved the earlier {out} to {move_aside(out)}", file=sys.stderr)
            run.save(out)
    if args.report:
        run.report(args.report)
        print(f"Wrote {args.report}", file=sys.stderr)
    return exit_code(result, args.fail_above)
