"""The official client against the server."""

import openai
import pytest

MESSAGES = [{"role": "user", "content": "Who was he ?"}]


@pytest.fixture
def client(serve):
    return openai.OpenAI(base_url=f"http://{serve()[1]}/v1", api_key="key", _strict_response_validation=True)


def test_completions_give_pytorchs_results(client, cases):
    (model,) = client.models.list()
    for case in cases:
        request = {"model": model.id, "prompt": case["prompt"], "max_tokens": 24, "temperature": 0}
        (choice,) = client.completions.create(**request, logprobs=1).choices
        assert (choice.text, choice.finish_reason) == (case["text"], "length")
        assert choice.logprobs.token_logprobs == pytest.approx(case["logprobs"], abs=0.01)
        # The schema has no way to say that a chunk's `finish_reason` is null, as OpenAI's own are.
        lenient = openai.OpenAI(base_url=client.base_url, api_key="key")
        assert "".join(chunk.choices[0].text for chunk in lenient.completions.create(**request, stream=True)) == case["text"]


def test_a_chat_is_the_same_streamed_and_not(client):
    request = {"model": "any", "messages": MESSAGES, "max_completion_tokens": 12, "seed": 1, "n": 2, "logprobs": True}
    whole = client.chat.completions.create(**request)
    *chunks, last = client.chat.completions.create(**request, stream=True, stream_options={"include_usage": True})
    for choice in whole.choices:
        deltas = [chunk.choices[0].delta for chunk in chunks if chunk.choices[0].index == choice.index]
        assert "".join(delta.content for delta in deltas) == choice.message.content != ""
    assert last.usage.completion_tokens == whole.usage.completion_tokens == 24

    answered = [*MESSAGES, whole.choices[0].message, *MESSAGES]
    assert client.chat.completions.create(model="any", messages=answered, max_tokens=1).usage.prompt_tokens_details.cached_tokens


def test_errors_become_the_clients_exceptions(client):
    with pytest.raises(openai.AuthenticationError):
        client.with_options(api_key="wrong").models.list()
    with pytest.raises(openai.BadRequestError) as refusal:
        client.chat.completions.create(model="any", messages=MESSAGES, tool_choice="required")
    assert refusal.value.param == "tool_choice"
    with pytest.raises(openai.BadRequestError) as refusal:
        client.responses.create(model="any", input="Hi", previous_response_id="resp_1")
    assert refusal.value.param == "previous_response_id"
    with pytest.raises(openai.BadRequestError) as refusal:
        client.completions.create(model="any", prompt=[5] * 300)
    assert refusal.value.code == "context_length_exceeded"
