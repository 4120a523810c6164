"""The command's arguments. Nothing heavy is imported, so that --help answers at once."""

import argparse
import ast
import difflib
from typing import Any, NoReturn

EXIT_ERROR = 1
EXIT_USAGE = 2
EXIT_UNRELIABLE = 3
EXIT_ABOVE_LIMIT = 4
EXIT_INTERRUPTED = 130
ALGORITHMS = {"pg": "PGAIS", "vb": "VBAIS", "cem": "CEM", "mc": "MonteCarlo"}
DEFAULT_EPISODES, DEFAULT_REAL_EPISODES = 50_000, 300
ENV_HELP = "a Gymnasium id, package.module:function or file.py:function"


class _Parser(argparse.ArgumentParser):
    def __init__(self, **kwargs: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(**kwargs, allow_abbrev=False)

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, unknown = super().parse_known_args(args, namespace)
        if unknown:
            close = difflib.get_close_matches(unknown[0].partition("=")[0], self._option_string_actions, n=1)
            self.error(f"unknown argument {unknown[0]}" + (f"; did you mean {close[0]}?" if close else ""))
        return parsed, unknown

    def error(self, message: str) -> NoReturn:
        self.exit(EXIT_USAGE, f"rare-gym: error: {message} (see {self.prog} --help)\n")


def _keyword(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals or not name.strip().isidentifier():
        raise argparse.ArgumentTypeError(f"write NAME=VALUE, such as sigma=0.2, not {text!r}")
    try:
        parsed = ast.literal_eval({"true": "True", "false": "False"}.get(value, value))
    except (ValueError, SyntaxError, TypeError):
        return name.strip(), value
    return name.strip(), value if parsed is ... else parsed


def _count(text: str) -> int:
    try:
        if float(text) >= 1 and float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"give a whole number of at least 1, not {text!r}")


def _probability(text: str) -> float:
    try:
        if 0 < float(text) <= 1:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"give a probability above 0 and at most 1, such as 1e-6, not {text!r}")


def _add_result_options(add: Any) -> None:
    add("--fail-above", type=_probability, metavar="P", help="exit with 4 unless the interval's upper end is at most P")
    add(
        "--steps-per-hour",
        type=float,
        metavar="N",
        help="also give the failure rate per hour, and whether it is steady",
    )
    add("--json", action="store_true", help="print the result as JSON, alone on standard output")
    add("--report", metavar="FILE", help="also write an HTML report")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="rare-gym",
        description="Estimate the probability of rare failures in a Gymnasium environment.",
        epilog="Exit codes: 0 done, 1 error, 2 wrong usage, 3 unreliable result or failure not reproduced, "
        "4 not shown to be within --fail-above, 130 Ctrl-C.",
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="{estimate,merge,replay,report}")
    estimate = commands.add_parser("estimate", help="estimate a failure probability", epilog=parser.epilog)
    merge = commands.add_parser("merge", help="add up independent runs of one problem", epilog=parser.epilog)
    replay = commands.add_parser("replay", help="run a saved failure again", epilog=parser.epilog)
    report = commands.add_parser("report", help="write a saved run's HTML report")

    add = estimate.add_argument
    add("env", nargs="?", metavar="ENV", help=f"{ENV_HELP}; try AdversarialPendulumContinuous-v0")
    add("--algo", choices=ALGORITHMS, help="PG-AIS (the default), VB-AIS, cross-entropy or Monte Carlo")
    add(
        "--episodes",
        type=_count,
        metavar="N",
        help=f"episodes to simulate (default {DEFAULT_EPISODES} if no other limit is given)",
    )
    add("--target-relative-error", type=float, metavar="E", help="stop at this standard error over estimate")
    add("--max-seconds", type=float, metavar="T", help="stop after about this long")
    add("--seed", type=int, metavar="S", help="the same seed gives the same result")
    add("--threshold", type=float, metavar="X", help="in place of the environment's failure_threshold")
    add("--proposals", type=_count, metavar="M", help="number of learned proposals (default 1)")
    add("--start-candidates", type=_count, metavar="K", help="choose each episode's start among K reset seeds")
    add(
        "--surrogate",
        metavar="MODEL",
        help="for a slow simulator, train on a model: learned, or a cheap one named as ENV is; --episodes then counts "
        f"the simulator's own (default {DEFAULT_REAL_EPISODES})",
    )
    add("--preset", choices=["paper"], help="run the method as published")
    add("--workers", type=_count, metavar="N", help="simulate on N Ray workers")
    add("--n-envs", type=_count, metavar="N", help="episodes run side by side in one process")
    add(
        "--on-error",
        choices=["raise", "bound"],
        help="stop when an episode raises or scores NaN (the default), or count it as a failure and go on",
    )
    add("--no-probe", action="store_true", help="skip the probe episodes that check the simulator")
    add("--save", metavar="FILE", help="save the run: at checkpoints, at the end, and after Ctrl-C or an error")
    add(
        "--checkpoint-seconds",
        type=float,
        metavar="T",
        help="time between checkpoints (default 60; with a surrogate, every episode)",
    )
    add(
        "--resume", nargs="?", const=True, metavar="FILE", help="add episodes to a saved run (default: the --save file)"
    )

    merge.add_argument("runs", nargs="+", metavar="RUN", help="files written by --save, each with a seed of its own")
    merge.add_argument("--out", metavar="FILE", help="save the merged run, for report, replay and further merges")
    merge.add_argument("--no-probe", action="store_true", help="trust that the runs had one simulator")
    for command in (estimate, merge):
        _add_result_options(command.add_argument)

    for command in (replay, report):
        command.add_argument("run", metavar="RUN", help="a file written by --save or model.save()")
    replay.add_argument("--out", metavar="FILE", help="write the replay as a GIF")
    which = replay.add_mutually_exclusive_group()
    which.add_argument(
        "--undecided", action="store_true", help="the episode that stopped the run, or the likeliest that crashed"
    )
    which.add_argument(
        "--mode", type=_count, metavar="K", help="the K-th failure mode's example, not the likeliest failure"
    )
    replay.add_argument("--env", metavar="ENV", help=f"{ENV_HELP} (default: the run's own)")
    report.add_argument("--out", default="report.html", metavar="FILE", help="default: report.html")
    report.add_argument("--title", metavar="TEXT", help="the page's heading")
    for command in (estimate, replay):
        command.add_argument(
            "--env-kwarg",
            type=_keyword,
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help="a keyword of the environment; may be repeated",
        )
        command.add_argument(
            "--episode-timeout",
            type=float,
            metavar="T",
            help="run the simulator in other processes; an episode that dies, or takes longer, is a crash",
        )
    for command in (estimate, merge, replay, report):
        command.add_argument("--debug", action="store_true", help="show an error's traceback")
    return parser
