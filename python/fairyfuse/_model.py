"""The model."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeVar, overload

from . import _native, _results
from ._convert import adapters
from ._errors import ArgumentError
from ._options import ChatOptions, GenerateOptions, Ids, Path, to_ids, to_json, to_text
from ._progress import Reporter
from ._results import Completion, Delta, Piece, Reply

if TYPE_CHECKING:
    import numpy
    from numpy.typing import NDArray
    from typing_extensions import Unpack

_T = TypeVar("_T")


class Model:
    """A model that writes text, or one that embeds or reranks it. Threads may share it."""

    def __init__(
        self,
        source: Path,
        *,
        threads: int | None = None,
        context: int | None = None,
        bits: float | None = None,
        lora: Path | Sequence[Path] = (),
        draft: Path | None = None,
        chat_template: str | None = None,
        prefill: Literal["auto", "exact", "int8"] = "auto",
        kv_cache: Literal["auto", "f16", "int8"] = "auto",
        prompt_cache: Path | None = None,
        progress: bool | None = None,
    ) -> None:
        """Loads a `.fairy` file. A hub id, a checkpoint folder, a GGUF file or `ollama:NAME` is converted once and cached.

        The keywords are the flags of `fairyfuse run`, but `chat_template` is the template's text. `progress` shows bars or hides
        them; by default a terminal and a notebook get them.
        """
        self._progress = progress
        chat_template = to_text("chat_template", chat_template)
        with Reporter(progress) as reporter:
            path = _native.prepare(source, to_json({"threads": threads, "bits": bits, "lora": adapters(lora)}), reporter)
            if draft is not None:
                draft = _native.prepare(draft, to_json({"threads": threads}), reporter)
        settings = {
            "threads": threads, "context": context, "draft": draft, "chat_template": chat_template, "prefill": prefill,
            "kv_cache": kv_cache, "prompt_cache": prompt_cache,
        }  # fmt: skip
        self._model = _native.Model(path, to_json(settings))

    def __repr__(self) -> str:
        return f"<fairyfuse.Model {self.name!r}>"

    @property
    def name(self) -> str:
        """The checkpoint that it was made from."""
        return self._model.name

    @property
    def context_length(self) -> int:
        """The most tokens in a prompt and its reply together, or in a text to embed."""
        return self._model.context_length

    @property
    def vocabulary_size(self) -> int:
        """The number of logits for a token."""
        return self._model.vocabulary_size

    @overload
    def generate(self, prompt: str | Sequence[int] | NDArray[Any], **options: Unpack[GenerateOptions]) -> Completion: ...  # type: ignore[overload-overlap]
    @overload
    def generate(self, prompt: Sequence[str | Sequence[int]], **options: Unpack[GenerateOptions]) -> list[Completion]: ...
    def generate(self, prompt: Any, **options: Unpack[GenerateOptions]) -> Completion | list[Completion]:
        """Continues a text or token ids. A list of those runs as one batch, and gives a list in the same order."""
        schema = options.get("schema")
        with Reporter(self._progress) as reporter:
            if _is_batch(prompt):
                written = _warn(self._model.batch([_prompt(each) for each in prompt], to_json(options), reporter))
                return [_results.completion(steps, tokens, schema) for tokens, steps in written]
            stream = _warn(self._model.stream(_prompt(prompt), to_json(options)))
            return _results.completion(stream.start(None, reporter), stream.prompt_tokens, schema)

    def stream(self, prompt: str | Ids, **options: Unpack[GenerateOptions]) -> Iterator[Piece]:
        """Continues a text or token ids, a token at a time. Leave the loop to stop sooner."""
        stream = _warn(self._model.stream(_prompt(prompt), to_json(options)))
        return (_results.piece(step) for step in _steps(stream, self._progress))

    @overload
    def chat(
        self, messages: str | Sequence[Mapping[str, Any] | Reply], *, stream: Literal[False] = False, **options: Unpack[ChatOptions]
    ) -> Reply: ...
    @overload
    def chat(
        self, messages: str | Sequence[Mapping[str, Any] | Reply], *, stream: Literal[True], **options: Unpack[ChatOptions]
    ) -> Iterator[Delta]: ...
    def chat(
        self, messages: str | Sequence[Mapping[str, Any] | Reply], *, stream: bool = False, **options: Unpack[ChatOptions]
    ) -> Reply | Iterator[Delta]:
        """Answers messages in OpenAI's form, or one text of the user's. With `stream`, it yields the steps of the reply.

        What the messages share with the last chat and its reply is not computed again.
        """
        listed = [{"role": "user", "content": messages}] if isinstance(messages, str) else messages
        turn = _warn(self._model.chat(to_json(listed), to_json(options)))
        if stream:
            return _deltas(turn, options.get("schema"), self._progress)
        with Reporter(self._progress) as reporter:
            return _results.reply(turn.start(None, reporter), turn.prompt_tokens, options.get("schema"), turn.cached_tokens)

    def tokenize(self, text: str, *, add_special: bool = True) -> list[int]:
        """The ids of a text. `add_special` adds what the tokenizer puts around a text, such as BOS."""
        return self._model.tokenize(text, add_special)

    def detokenize(self, ids: Ids) -> str:
        """The text of some ids, without special tokens."""
        return self._model.detokenize(to_ids(ids))

    def logits(self, ids: Ids) -> NDArray[numpy.float32]:
        """The logits that follow each token, in the shape `(len(ids), vocabulary_size)`."""
        with Reporter(self._progress) as reporter:
            return _array(self._model.logits(to_ids(ids), reporter)).reshape(-1, self.vocabulary_size)

    def embed(
        self,
        texts: str | Iterable[str],
        *,
        task: str | None = None,
        dimensions: int | None = None,
        normalize: bool | None = None,
        truncate: bool = False,
    ) -> NDArray[numpy.float32]:
        """A row for each text, or one vector for one string.

        `task` names a prefix of the checkpoint's, such as `query`. `dimensions` keeps the first values, and `normalize` overrides the
        checkpoint. A text that is too long raises `TooLongError`, unless you `truncate`.
        """
        options = {"task": task, "dimensions": dimensions, "normalize": normalize, "truncate": truncate}
        values = self._encode(None, texts, options)
        return values if isinstance(texts, str) else values.reshape(-1, dimensions or self._model.dimensions or 1)

    def rerank(self, query: str, texts: Iterable[str], *, truncate: bool = False) -> NDArray[numpy.float32]:
        """A cross-encoder's score of each text as an answer to the query. Higher is better."""
        return self._encode(query, texts, {"truncate": truncate})

    def _encode(self, query: str | None, texts: str | Iterable[str], options: Mapping[str, object]) -> NDArray[numpy.float32]:
        with Reporter(self._progress) as reporter:
            return _array(self._model.encode(query, [texts] if isinstance(texts, str) else list(texts), to_json(options), reporter))


def _is_batch(prompt: Any) -> bool:
    is_list = hasattr(prompt, "__len__") and not isinstance(prompt, str | bytes | Mapping)
    return is_list and all(hasattr(each, "__len__") for each in prompt)


def _prompt(prompt: Any) -> str | list[int]:
    if isinstance(prompt, str):
        return prompt
    try:
        return to_ids(prompt)
    except ArgumentError:
        raise ArgumentError(f"a prompt is a string or token ids, not {prompt!r:.80}; for messages, use `chat`") from None


def _warn(started: tuple[_T, list[str]]) -> _T:
    """Names the formats of a schema that are not checked."""
    for name in started[1]:
        warnings.warn(f"the format {name} is not checked", stacklevel=3)
    return started[0]


def _steps(stream: _native.Stream, progress: bool | None) -> Iterator[_native.Step]:
    with Reporter(progress) as reporter:
        first = stream.start(1, reporter)
    yield from first
    yield from iter(stream.step, None)


def _deltas(turn: _native.Stream, schema: object, progress: bool | None) -> Iterator[Delta]:
    steps = []
    for step in _steps(turn, progress):
        steps.append(step)
        whole = _results.reply(steps, turn.prompt_tokens, schema, turn.cached_tokens) if step["finish_reason"] else None
        yield _results.delta(step, whole)


def _array(values: bytearray) -> NDArray[numpy.float32]:
    # Not at the top, so that the command starts fast.
    import numpy

    return numpy.frombuffer(values, numpy.float32)
