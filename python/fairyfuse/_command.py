"""How to start the command in a new process. A chat template is a stranger's program, so it runs there, with limits."""

import os
import sys

from . import _native

# It loads only the native module, and nothing that the user's environment adds, so it starts fast.
_SCRIPT = "import sys; sys.path.append(sys.argv[1]); import _native; sys.exit(_native.run_command(sys.argv[1:]))"


def announce() -> None:
    """Tells the native module."""
    # A frozen application would start itself again, and not an interpreter. Without a program, a chat fails.
    interpreter = "" if getattr(sys, "frozen", False) else sys.executable or ""
    _native.set_command(interpreter, ["-I", "-S", "-c", _SCRIPT, os.path.dirname(os.path.abspath(_native.__file__))])
