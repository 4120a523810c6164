"""The `rare-gym` command."""

import importlib
import sys
import warnings
from collections.abc import Sequence

from algorithms.cli.arguments import EXIT_ERROR, EXIT_INTERRUPTED, build_parser

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(argv)
    try:
        # Only now, and only this one, since importing torch takes seconds.
        command = importlib.import_module(f"{__name__}.{args.command}")
        from rare_gym.common.crashes import exit_as_crash

        with warnings.catch_warnings(), exit_as_crash():
            warnings.showwarning = lambda message, *_, **__: print(f"rare-gym: warning: {message}", file=sys.stderr)
            return command.main(args)
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    except BaseException as error:  # whatever it is, it must not leave with an exit code of its own
        if args.debug and not isinstance(error, SystemExit):
            raise
        expected = isinstance(error, ValueError | TypeError | OSError | ImportError)
        text = str(error) if expected else f"{type(error).__name__}: {error} (--debug shows where)"
        text = " ".join([text, *getattr(error, "__notes__", ())])
        print(f"rare-gym: error: {' '.join(text.split())}", file=sys.stderr)
        return EXIT_ERROR
