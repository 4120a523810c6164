"""A result on standard output, and as an exit code."""

import json
import sys
from argparse import Namespace
from dataclasses import replace

from algorithms.cli.arguments import EXIT_ABOVE_LIMIT, EXIT_INTERRUPTED, EXIT_UNRELIABLE
from algorithms.estimation.estimate import Estimate, excess_over
from algorithms.run.run import Run


def print_result(run: Run, result: Estimate, args: Namespace, last_row: tuple[str, object]) -> None:
    """The probability is printed even where the rate then fails."""
    data, lines = result.to_dict(), [str(result), "{:<23}{}".format(*last_row)]
    try:
        if args.steps_per_hour:
            rate = run.failure_rate(args.steps_per_hour)
            data["failure_rate"] = rate.to_dict()
            own = tuple(one for one in rate.warnings if one not in result.warnings)
            lines.append(replace(rate, warnings=own).in_words("hour"))
    finally:
        print(json.dumps(data) if args.json else "\n".join(lines), flush=True)


def exit_code(result: Estimate, limit: float | None) -> int:
    if result.stop_reason == "interrupted":
        return EXIT_INTERRUPTED
    if not result.reliable:
        return EXIT_UNRELIABLE
    if limit is not None and (excess := excess_over(result, limit)):
        print(f"rare-gym: {excess}", file=sys.stderr)
        return EXIT_ABOVE_LIMIT
    return 0
