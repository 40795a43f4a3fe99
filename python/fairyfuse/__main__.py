"""The `fairyfuse` command."""

import signal
import sys

from . import _native


def main() -> None:
    """Runs the command that `sys.argv` holds, and exits."""
    # Python's own handler would wait for the command to return.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.exit(_native.run_command(["fairyfuse", *sys.argv[1:]]))


if __name__ == "__main__":
    main()
