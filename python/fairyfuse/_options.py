"""The keyword arguments of a reply, and their way to the native module."""

import array
import contextlib
import json
import operator
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, SupportsIndex, TypeAlias, TypedDict

from ._errors import ArgumentError
from ._results import Reply

Path: TypeAlias = str | os.PathLike[str]
Ids: TypeAlias = Iterable[SupportsIndex]


class GenerateOptions(TypedDict, total=False):
    """How tokens are chosen. What is left out, or None, takes the checkpoint's default."""

    max_tokens: int | None
    """128 for a prompt unless given. None, and the default of a chat, is as many as the context holds."""
    temperature: float | None
    """0 always takes the likeliest token."""
    top_k: int | None
    top_p: float | None
    min_p: float | None
    repeat_penalty: float | None
    presence_penalty: float | None
    frequency_penalty: float | None
    logit_bias: Mapping[int, float] | None
    seed: int | None
    stop: str | Sequence[str] | None
    stop_tokens: Sequence[int] | None
    schema: Mapping[str, Any] | type | None
    """A JSON schema or a Pydantic class, which the reply fits unless it is cut short."""
    grammar: str | None
    """A grammar in GBNF."""


class ChatOptions(GenerateOptions, total=False):
    """What a chat takes beside those."""

    tools: Sequence[Mapping[str, Any]] | None
    """Functions in OpenAI's form. FairyFuse never runs one."""
    tool_choice: str | Mapping[str, Any] | None
    """auto, none, required, or the name of a tool."""
    parallel_tool_calls: bool | None
    thinking: bool | None
    thinking_budget: int | None
    parse_special: bool | None
    """Whether a text such as <|im_start|> in a message becomes that control token."""
    variables: Mapping[str, Any] | None
    """Further variables for the template."""


def to_json(value: object) -> str:
    """Takes Pydantic's classes and objects, NumPy's values, paths and replies too."""
    try:
        return json.dumps(value, default=_plain, allow_nan=False, ensure_ascii=False)
    except (TypeError, ValueError, RecursionError) as error:
        raise ArgumentError(f"an argument must be plain data, such as JSON holds: {error}") from None


def _plain(value: Any) -> object:
    if isinstance(value, Reply):
        return value.message
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return dict(value)
    for method in ["model_json_schema"] if isinstance(value, type) else ["model_dump", "tolist"]:
        if hasattr(value, method):
            return getattr(value, method)()
    raise TypeError(f"{value!r:.80} is none")


def to_text(name: str, value: str | None) -> str | None:
    """For an argument whose flag takes a file. A path would otherwise pass for the text."""
    if isinstance(value, os.PathLike) or (isinstance(value, str) and os.path.isfile(value)):
        raise ArgumentError(f"`{name}` is the text itself, and {os.fspath(value)!r:.80} is a path; read the file, and give its text")
    return value


def to_ids(ids: Ids) -> list[int]:
    """Takes a list or an array."""
    with contextlib.suppress(TypeError, OverflowError):
        # Bytes would pass for ids.
        if not isinstance(ids, bytes | bytearray):
            return array.array("q", map(operator.index, ids)).tolist()
    raise ArgumentError(f"expected token ids, and got {ids!r:.80}")
