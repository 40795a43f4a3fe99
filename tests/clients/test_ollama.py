"""Ollama's official client. What a request must give is PyTorch's result, or what it gives in OpenAI's form."""

from typing import Literal

import numpy as np
import ollama
import openai
import pytest
from pydantic import BaseModel

QUESTION = [{"role": "user", "content": "How is the weather ?"}]
GREEDY = {"temperature": 0, "num_predict": 16, "num_ctx": 4096, "seed": -1}


def connect(address, key="key"):
    return ollama.Client(address, headers={"authorization": f"Bearer {key}"})


@pytest.fixture
def client(pair_address):
    return connect(pair_address)


@pytest.fixture
def peer(pair_address):
    return openai.OpenAI(base_url=f"{pair_address}/v1", api_key="key")


def weather(city: str) -> str:
    """Tells the weather.

    Args:
        city: Its name
    """
    return f"Rain in {city}"


def test_a_chat_and_a_prompt_whole_and_streamed(client, peer, cases):
    wanted = peer.chat.completions.create(model="chat", messages=QUESTION, temperature=0, max_tokens=16)
    whole = client.chat("chat", QUESTION, options=GREEDY, logprobs=True, top_logprobs=2)
    pieces = list(client.chat("chat:latest", QUESTION, options=GREEDY, stream=True))
    assert whole.message.content == "".join(piece.message.content for piece in pieces) == wanted.choices[0].message.content
    assert [piece.done for piece in pieces] == [False] * 16 + [True]
    assert [len(entry.top_logprobs) for entry in whole.logprobs] == [2] * 16
    for last in [whole, pieces[-1]]:
        assert (last.done_reason, last.eval_count, last.prompt_eval_count) == ("length", 16, wanted.usage.prompt_tokens)
        assert last.total_duration > last.eval_duration > 0

    assert client.generate("chat", QUESTION[0]["content"], options=GREEDY).response == whole.message.content
    raw = client.generate("chat", cases[0]["prompt"], raw=True, options=GREEDY | {"num_predict": len(cases[0]["tokens"])}, stream=True)
    assert "".join(piece.response for piece in raw) == cases[0]["text"]


def test_a_tool_is_called_after_thinking_and_its_result_taken(serve, roomy):
    reply = '<think>Hm.</think><tool_call>{"name": "weather", "arguments": {"city": "Oslo"}}</tool_call>'
    address = f"http://{serve(roomy(reply=reply), template='tools.jinja')[1]}"
    client, request = connect(address), {"tools": [weather], "think": True, "options": {"num_predict": 1, "temperature": 0}}
    whole = client.chat("any", QUESTION, **request).message
    streamed = [call for piece in client.chat("any", QUESTION, stream=True, **request) for call in piece.message.tool_calls or []]
    assert (whole.thinking, whole.content, whole.tool_calls) == ("Hm.", "", streamed)
    (call,) = whole.tool_calls
    assert (call.function.name, call.function.arguments) == ("weather", {"city": "Oslo"})
    assert client.show("any").capabilities == ["completion", "tools", "thinking"]

    result = {"role": "tool", "content": weather(**call.function.arguments)}
    found = client.chat("any", [*QUESTION, whole, result | {"tool_name": "weather"}], **request)
    earlier = {"id": "a", "type": "function", "function": {"name": "weather", "arguments": '{"city": "Oslo"}'}}
    messages = [*QUESTION, {"role": "assistant", "reasoning_content": "Hm.", "tool_calls": [earlier]}, result | {"tool_call_id": "a"}]
    peer = openai.OpenAI(base_url=f"{address}/v1", api_key="key")
    tools = [{"type": "function", "function": {"name": "weather"}}]
    same = peer.chat.completions.create(model="any", messages=messages, tools=tools, max_tokens=1).usage
    assert same.prompt_tokens == found.prompt_eval_count == same.prompt_tokens_details.cached_tokens + 1


def test_a_reply_fits_its_format(client):
    class Forecast(BaseModel):
        sky: Literal["clear", "rain"]
        windy: bool

    Forecast.model_validate_json(client.chat("chat", QUESTION, format=Forecast.model_json_schema(), options={"seed": 1}).message.content)
    assert client.generate("chat", "Hi", format="json", options=GREEDY).response.lstrip().startswith("{")


def test_embeddings_in_both_forms(client, embedded):
    assert np.allclose(client.embed("vectors", embedded["texts"]).embeddings, embedded["embeddings"], atol=1e-3)
    assert np.allclose(client.embeddings("vectors", embedded["texts"][1]).embedding, embedded["embeddings"][1], atol=1e-3)
    assert np.shape(client.embed("vectors", "Hi", dimensions=4).embeddings) == (1, 4)
    with pytest.raises(ollama.ResponseError, match=f"has {embedded['lengths'][4]} tokens"):
        client.embed("vectors", embedded["texts"], truncate=False)


def test_models_are_listed_shown_and_kept(client):
    assert [(model.model, model.details.family) for model in client.list().models] == [("chat", "llama"), ("vectors", "bert")]
    shown = client.show("vectors")
    assert (shown.capabilities, shown.modelinfo["bert.context_length"]) == (["embedding"], 150)
    assert client.generate("chat", keep_alive="1h").done_reason == "load"
    loaded = {model.model: model for model in client.ps().models}
    assert loaded["chat"].context_length == 4096 and loaded["chat"].expires_at < loaded["vectors"].expires_at


def test_errors_have_their_status_and_their_cause(client, pair_address):
    for status, words, call in [
        (404, "no model `other`", lambda: client.chat("other", QUESTION)),
        (400, "options.mirostat", lambda: list(client.chat("chat", QUESTION, options={"mirostat": 2}, stream=True))),
        (400, "keep_alive", lambda: client.generate("chat", "Hi", keep_alive="soon")),
        (400, "images", lambda: client.generate("chat", "Hi", images=[b"a"])),
        (403, "cannot fetch", lambda: client.pull("llama3.2")),
        (401, "API key", connect(pair_address, "wrong").list),
    ]:
        with pytest.raises(ollama.ResponseError, match=words) as caught:
            call()
        assert caught.value.status_code == status
