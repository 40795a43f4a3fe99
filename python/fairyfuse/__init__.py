"""Runs language models on a CPU.

    import fairyfuse

    model = fairyfuse.Model("HuggingFaceTB/SmolLM2-135M-Instruct")
    print(model.chat([{"role": "user", "content": "Hi"}]).content)
"""

from . import _command, _native
from ._convert import Summary, convert
from ._errors import ArgumentError, Error, FileError, ForkError, HubError, SchemaError, TemplateError, TooLongError
from ._model import Model
from ._options import ChatOptions, GenerateOptions
from ._results import Completion, Delta, Piece, Reply, ToolCall

__all__ = [
    "ArgumentError", "ChatOptions", "Completion", "Delta", "Error", "FileError", "ForkError", "GenerateOptions", "HubError", "Model",
    "Piece", "Reply", "SchemaError", "Summary", "TemplateError", "TooLongError", "ToolCall", "convert",
]  # fmt: skip
__version__: str = _native.VERSION

_command.announce()
