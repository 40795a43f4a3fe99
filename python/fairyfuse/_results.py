"""What a model returns."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from ._errors import Error

if TYPE_CHECKING:
    from ._native import Step


@dataclass(frozen=True, kw_only=True)
class ToolCall:
    """A model's request to run a tool."""

    id: str
    name: str
    arguments: str
    """A JSON object, as text."""


@dataclass(frozen=True, kw_only=True)
class Piece:
    """One step of a text."""

    text: str
    """It lags the tokens while a character is incomplete, or a stop string may be starting."""
    token: int | None
    """None at a closing EOS."""
    logprob: float | None
    finish_reason: Literal["stop", "length"] | None
    """Set in the last step."""


@dataclass(frozen=True, kw_only=True)
class Delta(Piece):
    """One step of a chat's reply."""

    reasoning: str
    tool_calls: list[ToolCall]
    """Those that are now complete."""
    reply: Reply | None
    """The whole reply, in the last step."""


@dataclass(frozen=True, kw_only=True)
class _Written:
    finish_reason: Literal["stop", "length"]
    tokens: list[int] = field(repr=False)
    """Without a closing EOS."""
    logprobs: list[float] = field(repr=False)
    """One for each token, before penalties and temperature."""
    prompt_tokens: list[int] = field(repr=False)
    _schema: object = field(repr=False, compare=False)

    def _parse(self, text: str) -> Any:
        if self._schema is None:
            raise Error("only a reply that was held to a schema can be parsed; give `schema`")
        if self.finish_reason == "length":
            raise Error("the JSON was cut short by its limit of tokens or by a stop string; raise `max_tokens`")
        return getattr(self._schema, "model_validate_json", json.loads)(text)


@dataclass(frozen=True, kw_only=True)
class Completion(_Written):
    """The continuation of a prompt."""

    text: str

    @property
    def parsed(self) -> Any:
        """The value of the schema: an instance of a Pydantic class, or else plain data."""
        return self._parse(self.text)


@dataclass(frozen=True, kw_only=True)
class Reply(_Written):
    """The assistant's turn. It can be appended to the messages as it is."""

    content: str
    reasoning: str
    tool_calls: list[ToolCall]
    cached_tokens: int = field(repr=False)
    """How many tokens of the prompt were not computed again."""

    @property
    def parsed(self) -> Any:
        """The value of the schema: an instance of a Pydantic class, or else plain data. None if the reply only calls tools."""
        return None if self.tool_calls and not self.content.strip() else self._parse(self.content)

    @property
    def message(self) -> dict[str, Any]:
        """The turn in OpenAI's form."""
        calls = [{"id": it.id, "type": "function", "function": {"name": it.name, "arguments": it.arguments}} for it in self.tool_calls]
        others = {"reasoning_content": self.reasoning, "tool_calls": calls}
        return {"role": "assistant", "content": self.content} | {key: value for key, value in others.items() if value}


def piece(step: Step) -> Piece:
    return Piece(text=step["text"], token=step["token"], logprob=step["logprob"], finish_reason=step["finish_reason"])


def delta(step: Step, whole: Reply | None) -> Delta:
    return Delta(**vars(piece(step)), reasoning=step["reasoning"], tool_calls=_calls([step]), reply=whole)


def completion(steps: Sequence[Step], prompt: list[int], schema: object) -> Completion:
    return Completion(**_written(steps, prompt, schema), text="".join(step["text"] for step in steps))


def reply(steps: Sequence[Step], prompt: list[int], schema: object, cached_tokens: int) -> Reply:
    return Reply(
        **_written(steps, prompt, schema),
        content="".join(step["text"] for step in steps),
        reasoning="".join(step["reasoning"] for step in steps),
        tool_calls=_calls(steps),
        cached_tokens=cached_tokens,
    )


def _calls(steps: Sequence[Step]) -> list[ToolCall]:
    return [ToolCall(id=call[0], name=call[1], arguments=call[2]) for step in steps for call in step["tool_calls"]]


def _written(steps: Sequence[Step], prompt: list[int], schema: object) -> dict[str, Any]:
    chosen = [step for step in steps if step["token"] is not None]
    return {
        "finish_reason": steps[-1]["finish_reason"],
        "tokens": [step["token"] for step in chosen],
        "logprobs": [step["logprob"] for step in chosen],
        "prompt_tokens": prompt,
        "_schema": schema,
    }
