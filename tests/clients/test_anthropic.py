"""Anthropic's official client. What a request must give is what the same one gives in OpenAI's form."""

from typing import Annotated, Literal

import anthropic
import pytest
from pydantic import BaseModel, Field

QUESTION = [{"role": "user", "content": "How is the weather ?"}]
SCHEMA = {
    "type": "object", "properties": {"city": {"type": "string", "maxLength": 12}, "days": {"enum": [1, 2]}},
    "required": ["city", "days"], "additionalProperties": False,
}  # fmt: skip
TOOL = {"name": "weather", "description": "Tells the weather", "input_schema": SCHEMA}
FUNCTION = {"type": "function", "function": {"name": "weather", "description": "Tells the weather", "parameters": SCHEMA}}
GREEDY = {"model": "any", "max_tokens": 16, "extra_body": {"temperature": 0}}


@pytest.fixture
def client(roomy_address):
    return anthropic.Anthropic(base_url=roomy_address, api_key="key", _strict_response_validation=True)


def prompt_tokens(message):
    return message.usage.input_tokens + message.usage.cache_read_input_tokens


def test_a_message_has_the_text_of_a_chat_whole_and_streamed(client, roomy_client):
    wanted = roomy_client.chat.completions.create(**GREEDY, messages=[{"role": "system", "content": "Be brief .\nBe kind ."}, *QUESTION])
    system = [
        {"type": "text", "text": "x-anthropic-billing-header: cch=12345;"},
        {"type": "text", "text": "Be brief ."},
        {"type": "text", "text": "Be kind .", "cache_control": {"type": "ephemeral"}},
    ]
    request = {**GREEDY, "messages": QUESTION, "system": system, "metadata": {"user_id": "someone"}}
    whole = client.messages.create(**request)
    with client.messages.stream(**request) as stream:
        pieces = list(stream.text_stream)
        streamed = stream.get_final_message()
    assert len(pieces) > 1 and "".join(pieces) == wanted.choices[0].message.content
    for message in [whole, streamed]:
        assert [block.text for block in message.content] == ["".join(pieces)]
        assert (message.stop_reason, message.usage.output_tokens, prompt_tokens(message)) == ("max_tokens", 16, wanted.usage.prompt_tokens)
        assert message.usage.input_tokens == 1
    assert client.messages.count_tokens(model="any", messages=QUESTION, system=system).input_tokens == wanted.usage.prompt_tokens


def test_a_stop_sequence_is_named_and_a_reply_can_be_begun(client):
    text = client.messages.create(**GREEDY, messages=QUESTION).content[0].text
    stop = text[-4:]
    stopped = client.messages.create(**GREEDY, messages=QUESTION, stop_sequences=["never said", stop])
    assert (stopped.stop_reason, stopped.stop_sequence) == ("stop_sequence", stop)
    assert "".join(block.text for block in stopped.content) == text[: text.index(stop)]

    def count(*more):
        return client.messages.count_tokens(model="any", messages=[*QUESTION, *more]).input_tokens

    assert 0 < count({"role": "assistant", "content": "It"}) - count() <= 3


def test_a_tool_is_called_and_its_result_taken(client, roomy_client):
    request = {**GREEDY, "max_tokens": 200, "tools": [TOOL]}
    forced = {**request, "messages": QUESTION, "tool_choice": {"type": "tool", "name": "weather", "disable_parallel_tool_use": True}}
    whole = client.messages.create(**forced)
    with client.messages.stream(**forced) as stream:
        streamed = stream.get_final_message()
    (call,) = whole.content
    assert (call.type, call.name, sorted(call.input), whole.stop_reason) == ("tool_use", "weather", ["city", "days"], "tool_use")
    assert ([block.input for block in streamed.content], streamed.stop_reason) == ([call.input], "tool_use")

    thought = {"type": "thinking", "thinking": "I will look .", "signature": ""}
    result = {"type": "tool_result", "tool_use_id": call.id, "content": [{"type": "text", "text": "sunny"}]}
    history = [{"role": "assistant", "content": [thought, call]}, {"role": "user", "content": [result, {"type": "text", "text": "And ?"}]}]
    answer = client.messages.create(**request | {"max_tokens": 16}, messages=[*QUESTION, *history])
    function = {"id": call.id, "type": "function", "function": {"name": "weather", "arguments": call.input}}
    same = [
        {"role": "assistant", "reasoning_content": "I will look .", "tool_calls": [function]},
        {"role": "tool", "tool_call_id": call.id, "content": "sunny"},
        {"role": "user", "content": "And ?"},
    ]
    wanted = roomy_client.chat.completions.create(**GREEDY, tools=[FUNCTION], messages=[*QUESTION, *same])
    assert (answer.content[0].text, prompt_tokens(answer)) == (wanted.choices[0].message.content, wanted.usage.prompt_tokens)


def test_a_reply_is_held_to_a_schema(client):
    class Sky(BaseModel):
        colour: Literal["blue", "grey"]
        is_windy: Annotated[bool, Field(description="Whether the leaves move")]

    message = client.messages.parse(**GREEDY | {"max_tokens": 200}, messages=QUESTION, output_format=Sky)
    assert isinstance(message.parsed_output, Sky) and message.stop_reason == "end_turn"


def test_what_an_agent_sends_and_does_not_get_is_named(client):
    image = {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": ""}}
    answer = client.beta.messages.with_raw_response.create(
        **GREEDY,
        messages=[{"role": "user", "content": [image]}, {"role": "assistant", "content": "I see ."}, *QUESTION],
        tools=[TOOL, {"type": "web_search_20250305", "name": "web_search"}],
        thinking={"type": "enabled", "budget_tokens": 4},
        context_management={"edits": [{"type": "clear_thinking_20251015", "keep": "all"}]},
    )
    assert all(word in answer.headers["x-fairyfuse-notice"] for word in ["image", "own types", "context_management"])


@pytest.mark.parametrize(
    ("change", "error", "kind", "words"),
    [
        ({"api_key": "wrong"}, anthropic.AuthenticationError, "authentication_error", "x-api-key"),
        ({"extra_headers": {"Origin": "http://elsewhere.test"}}, anthropic.PermissionDeniedError, "permission_error", "--allow-origin"),
        ({"system": "a" * (3 << 20)}, anthropic.APIStatusError, "request_too_large", "send less"),
        ({"system": "word " * 5000}, anthropic.BadRequestError, "invalid_request_error", "prompt is too long"),
        ({"messages": []}, anthropic.BadRequestError, "invalid_request_error", "`messages`"),
        ({"tool_choice": {"type": "tool", "name": "absent"}}, anthropic.BadRequestError, "invalid_request_error", "tool"),
        ({"extra_body": {"container": "some"}}, anthropic.BadRequestError, "invalid_request_error", "`container`"),
    ],
    ids=["key", "origin", "size", "context", "empty", "choice", "unknown"],
)
def test_errors_have_its_form_on_both_routes(client, change, error, kind, words):
    change = dict(change)
    client = client.with_options(api_key=change.pop("api_key", "key"))
    for call, more in [(client.messages.create, {"max_tokens": 1}), (client.messages.count_tokens, {})]:
        with pytest.raises(error) as raised:
            call(**{"model": "any", "messages": QUESTION} | more | change)
        assert raised.value.body["error"]["type"] == kind and words in raised.value.body["error"]["message"]
