"""Results, against PyTorch's and the command's."""

import json
import pickle
import subprocess

import numpy as np
import pydantic
import pytest

import fairyfuse

HI = [{"role": "user", "content": "Hi"}]


def test_tokens_and_logits_are_pytorchs(path, cases):
    model = fairyfuse.Model(path, prefill="exact")
    for case in cases:
        prompt, tokens = case["prompt_tokens"], case["tokens"]
        found = model.generate(case["prompt"], max_tokens=len(tokens), temperature=0)
        assert (found.prompt_tokens, found.tokens, found.finish_reason) == (prompt, tokens, "length")
        assert found.logprobs == pytest.approx(case["logprobs"], abs=0.01)
        assert model.tokenize(case["prompt"]) == prompt and model.detokenize(np.array(prompt)) == case["prompt"]
        logits = model.logits(prompt + tokens)
        assert (logits.shape, logits.dtype) == ((len(prompt + tokens), model.vocabulary_size), np.float32)
        assert logits.argmax(1)[len(prompt) - 1 : -1].tolist() == tokens
    # More than a batch holds, and with texts, lists and arrays mixed.
    prompts = [form for case in cases for form in [case["prompt"], case["prompt_tokens"], np.array(case["prompt_tokens"])]] * 6
    assert [it.tokens for it in model.generate(prompts, max_tokens=9)] == [case["tokens"][:9] for case in cases for _ in range(3)] * 6
    assert model.generate([]) == []


def test_results_are_the_commands_whatever_ran_before(model, path, command):
    wanted = command("generate", "-m", path, "The history of", "-n", "30", "--temperature", "0.9", "--seed", "5", "--top-k", "40")
    options = {"max_tokens": 30, "temperature": 0.9, "seed": 5, "top_k": 40}
    for _ in range(2):
        found = model.generate("The history of", **options)
        assert (found.text, found.tokens) == (wanted["text"], wanted["tokens"])
        assert found.logprobs == np.float32(wanted["logprobs"]).tolist()
    pieces = list(model.stream("The history of", **options))
    assert "".join(piece.text for piece in pieces) == found.text and [piece.logprob for piece in pieces] == found.logprobs
    assert [piece.finish_reason for piece in pieces] == [None] * 29 + ["length"]
    assert pickle.loads(pickle.dumps(found)) == found

    wanted, reply = command("run", path, "Hi", "-n", "12"), fairyfuse.Model(path).chat(HI, max_tokens=12)
    assert (reply.content, reply.prompt_tokens) == (wanted["content"], wanted["prompt_tokens"])
    assert reply.logprobs == np.float32(wanted["logprobs"]).tolist()


def test_a_chat_streams_and_reuses_the_last(path):
    model, fresh = (fairyfuse.Model(path, prefill="exact") for _ in range(2))
    deltas = list(model.chat("Tell me of the war", stream=True, max_tokens=10))
    first = deltas[-1].reply
    assert first.content == "".join(delta.text for delta in deltas) and first.cached_tokens == 0
    messages = [{"role": "user", "content": [{"type": "text", "text": "Tell me of the war"}]}, first, *HI]
    second = model.chat(messages, max_tokens=10)
    assert second.cached_tokens >= len(first.prompt_tokens) - 1
    assert second.tokens == fresh.chat(messages, max_tokens=10).tokens
    # One that is left early gives its context back too.
    next(model.chat(messages, stream=True))
    assert model.chat(messages, max_tokens=1).cached_tokens == len(second.prompt_tokens) - 1


class Verdict(pydantic.BaseModel):
    stars: int = pydantic.Field(ge=1, le=5)
    again: bool


def test_a_schema_is_a_class_or_a_dict(model):
    assert isinstance(model.chat(HI, schema=Verdict, temperature=1, seed=1).parsed, Verdict)
    assert list(model.generate("A", schema=Verdict.model_json_schema()).parsed) == ["stars", "again"]
    with pytest.raises(fairyfuse.Error, match="cut short"):
        _ = model.chat(HI, schema=Verdict, max_tokens=2).parsed
    with pytest.warns(UserWarning, match="zoneinfo"):
        model.generate("A", schema={"type": "string", "format": "zoneinfo"}, max_tokens=1)


def test_a_tool_is_called_and_its_result_is_read(path, fixtures):
    model = fairyfuse.Model(path, chat_template=(fixtures / "chat/tools.jinja").read_text())
    tools = [{"type": "function", "function": {"name": "rate", "parameters": Verdict}}]
    reply = model.chat(HI, tools=tools, tool_choice="rate", max_tokens=200)
    [call] = reply.tool_calls
    assert call.name == "rate" and Verdict.model_validate_json(call.arguments)
    result = {"role": "tool", "tool_call_id": call.id, "content": "rated at last"}
    shown = model.detokenize(model.chat([*HI, reply, result], tools=tools, max_tokens=1).prompt_tokens)
    assert "rated at last" in shown and f'"stars": {json.loads(call.arguments)["stars"]}' in shown


def test_vectors_and_scores_are_those_of_sentence_transformers(fixtures):
    wanted = json.loads((fixtures / "encoders/bert/expected.json").read_text())
    encoder = fairyfuse.Model(fixtures / "encoders/bert")
    np.testing.assert_allclose(encoder.embed(wanted["texts"], truncate=True), wanted["embeddings"], atol=0.003)
    np.testing.assert_allclose(encoder.embed(wanted["texts"][1], task="query"), wanted["as_query"], atol=0.003)
    assert encoder.embed([]).shape == (0, 32) and encoder.embed(["a", "b"], dimensions=8).shape == (2, 8)
    with pytest.raises(fairyfuse.TooLongError, match="index 4"):
        encoder.embed(wanted["texts"])
    with pytest.raises(fairyfuse.ArgumentError, match="is an encoder"):
        encoder.generate("a")

    wanted = json.loads((fixtures / "encoders/bert-ranker/expected.json").read_text())
    scores = fairyfuse.Model(fixtures / "encoders/bert-ranker").rerank(wanted["query"], wanted["texts"], truncate=True)
    np.testing.assert_allclose(scores, wanted["scores"], atol=0.003)


def test_a_conversion_is_the_commands(fixtures, tmp_path, program):
    summary = fairyfuse.convert(fixtures / "llama3", tmp_path / "ours.fairy", stages=5, threads=2)
    subprocess.run([program, "convert", fixtures / "llama3", "-o", tmp_path / "theirs.fairy", "--stages", "5"], check=True)
    wanted = (tmp_path / "theirs.fairy").read_bytes()
    assert (summary.method, summary.bytes) == ("fit", len(wanted)) and (tmp_path / "ours.fairy").read_bytes() == wanted


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda m, p: m.generate("a", temprature=1), fairyfuse.ArgumentError, "no option `temprature`; there are .*temperature"),
        (lambda m, p: m.generate("a", tools=[]), fairyfuse.ArgumentError, "no option `tools`"),
        (lambda m, p: m.stream("a", top_p=2), fairyfuse.ArgumentError, "top"),
        (lambda m, p: m.generate("a", max_tokens=-1), fairyfuse.ArgumentError, "`max_tokens` must be a whole number"),
        (lambda m, p: m.generate("a", temperature=float("nan")), fairyfuse.ArgumentError, "plain data"),
        (lambda m, p: m.generate(b"a"), fairyfuse.ArgumentError, "a string or token ids"),
        (lambda m, p: m.generate(HI), fairyfuse.ArgumentError, "use `chat`"),
        (lambda m, p: m.generate([[1], [1, 512]]), fairyfuse.ArgumentError, "token id 512"),
        (lambda m, p: m.detokenize([-1]), fairyfuse.ArgumentError, "token id -1"),
        (lambda m, p: m.detokenize([1 << 70]), fairyfuse.ArgumentError, "token id"),
        (lambda m, p: m.tokenize("\ud800"), fairyfuse.ArgumentError, "surrogate"),
        (lambda m, p: m.logits([]), fairyfuse.ArgumentError, "no tokens"),
        (lambda m, p: m.embed(["a"]), fairyfuse.ArgumentError, "writes text"),
        (lambda m, p: m.chat([]), fairyfuse.ArgumentError, "message"),
        (lambda m, p: m.chat([{"role": "robot", "content": "a"}]), fairyfuse.ArgumentError, r"messages\[0\].role"),
        (lambda m, p: m.chat([HI[0] | {"images": ["a"]}]), fairyfuse.ArgumentError, "images` is not implemented"),
        (lambda m, p: m.chat(HI, schema={"type": "thing"}), fairyfuse.SchemaError, "thing"),
        (lambda m, p: m.chat(HI, schema={"schema": {}}), fairyfuse.ArgumentError, "wrapped"),
        (lambda m, p: m.chat(HI, tool_choice="absent"), fairyfuse.ArgumentError, "absent"),
        (lambda m, p: fairyfuse.Model(p, context=8).generate("a b c d " * 4), fairyfuse.TooLongError, "context of 8"),
        (lambda m, p: fairyfuse.Model(p, chat_template=p), fairyfuse.ArgumentError, "is a path"),
        (lambda m, p: fairyfuse.convert(p, "out", calibration=p), fairyfuse.ArgumentError, "is a path"),
        (lambda m, p: fairyfuse.Model(p, threads=0), fairyfuse.ArgumentError, "threads"),
        (lambda m, p: fairyfuse.Model(p, kv_cache="f8"), fairyfuse.ArgumentError, "auto, f16, int8"),
        (lambda m, p: fairyfuse.Model(p + ".gone"), fairyfuse.FileError, "no such file"),
        (lambda m, p: fairyfuse.Model("owner/absent"), fairyfuse.HubError, "owner/absent"),
    ],
)
def test_bad_input_raises_with_its_cause(model, path, call, error, words):
    with pytest.raises(error, match=words) as raised:
        call(model, path)
    assert isinstance(raised.value, fairyfuse.Error)
