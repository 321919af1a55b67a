"""The `cutbayes` command. Results go to standard output, and all else to standard error."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from cutbayes.errors import CutBayesError, CutBayesWarning

CHECK_FAILED = 1
REFUSED = 2
INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        warnings.simplefilter("always", CutBayesWarning)
        warnings.showwarning = _show_warning
        try:
            with _exit_at_once_on_interrupt():
                from cutbayes.cli.parser import parse

                options = parse(sys.argv[1:] if argv is None else argv)
                from cutbayes.cli import commands

                if options["command"] == "run":
                    return CHECK_FAILED if commands.any_failed(commands.run(options)) else 0
                output = commands.output_of(options)
                result = commands.analyse(options, output.view)
            commands.deliver(result, output)
        except CutBayesError as error:
            print(f"cutbayes: error: {error}", file=sys.stderr)
            return REFUSED
        except KeyboardInterrupt:
            print("\ncutbayes: interrupted", file=sys.stderr)
            return INTERRUPTED
    return CHECK_FAILED if commands.any_failed([result]) else 0


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"cutbayes: warning: {message}", file=sys.stderr)


@contextmanager
def _exit_at_once_on_interrupt() -> Iterator[None]:
    """The compiler's callbacks swallow KeyboardInterrupt. No file is left half written."""

    def leave(*_: object) -> None:
        with suppress(OSError):
            os.write(2, b"\ncutbayes: interrupted\n")
        os._exit(INTERRUPTED)

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGINT, leave)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
