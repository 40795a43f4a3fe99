"""Pydantic models and tools, through both APIs of the official client. The model babbles, so every field has a bound."""

from typing import Annotated, Literal

import openai
from pydantic import BaseModel, Field

QUESTION = [{"role": "user", "content": "How is the weather ?"}]


class Place(BaseModel):
    city: Annotated[str, Field(max_length=12)]
    country: Literal["FR", "JP"] | None


class Weather(BaseModel):
    place: Place
    days: Annotated[list[Annotated[int, Field(ge=1, le=9)]], Field(max_length=3)]


def test_chat_completions_parse_a_model(roomy_client):
    request = {"model": "any", "messages": QUESTION, "response_format": Weather, "seed": 1}
    parsed = roomy_client.chat.completions.parse(**request).choices[0].message.parsed
    assert isinstance(parsed, Weather)
    with roomy_client.chat.completions.stream(**request) as stream:
        assert stream.get_final_completion().choices[0].message.parsed == parsed


def test_chat_completions_call_a_tool_and_take_its_result(roomy_client):
    chat = roomy_client.chat.completions
    request = {"model": "any", "tools": [openai.pydantic_function_tool(Weather)], "seed": 1}
    forced = {**request, "messages": QUESTION, "tool_choice": {"type": "function", "function": {"name": "Weather"}}}
    whole = chat.parse(**forced)
    (call,) = whole.choices[0].message.tool_calls
    assert isinstance(call.function.parsed_arguments, Weather) and whole.choices[0].finish_reason == "tool_calls"
    with chat.stream(**forced) as stream:
        streamed = stream.get_final_completion().choices[0].message
    assert [it.function.parsed_arguments for it in streamed.tool_calls] == [call.function.parsed_arguments]

    for message in [whole.choices[0].message, streamed]:
        result = {"role": "tool", "tool_call_id": message.tool_calls[0].id, "content": "sunny"}
        answer = chat.create(**request, messages=[*QUESTION, message, result], max_tokens=8)
        assert answer.choices[0].message.content and answer.usage.prompt_tokens > whole.usage.prompt_tokens


def test_responses_give_the_text_of_a_chat(roomy_client):
    request = {"model": "any", "temperature": 0}
    wanted = roomy_client.chat.completions.create(**request, messages=QUESTION, max_tokens=16).choices[0].message.content
    request |= {"input": QUESTION[0]["content"], "max_output_tokens": 16}
    assert roomy_client.responses.create(**request).output_text == wanted
    events = list(roomy_client.responses.create(**request, stream=True))
    assert "".join(event.delta for event in events if event.type == "response.output_text.delta") == wanted
    assert (events[-1].type, events[-1].response.output_text) == ("response.incomplete", wanted)


def test_responses_parse_a_model(roomy_client):
    request = {"model": "any", "input": QUESTION, "text_format": Weather, "extra_body": {"seed": 1}}
    parsed = roomy_client.responses.parse(**request).output_parsed
    assert isinstance(parsed, Weather)
    with roomy_client.responses.stream(**request) as stream:
        assert stream.get_final_response().output_parsed == parsed


def test_responses_call_a_tool_and_take_its_result(roomy_client):
    request = {"model": "any", "tools": [openai.pydantic_function_tool(Weather)], "extra_body": {"seed": 1}}
    forced = {**request, "input": QUESTION, "tool_choice": {"type": "function", "name": "Weather"}}
    whole = roomy_client.responses.parse(**forced)
    (call,) = whole.output
    assert isinstance(call.parsed_arguments, Weather)
    with roomy_client.responses.stream(**forced) as stream:
        assert [it.parsed_arguments for it in stream.get_final_response().output] == [call.parsed_arguments]

    result = {"type": "function_call_output", "call_id": call.call_id, "output": "sunny"}
    answer = roomy_client.responses.parse(**request, input=[*QUESTION, call, result], max_output_tokens=8)
    assert answer.output_text and answer.usage.input_tokens > whole.usage.input_tokens
