"""The schemas that Pydantic and Zod write. The model babbles, so each value has a bound."""

import enum
import ipaddress
import json
from pathlib import Path
from typing import Annotated, Literal

import jsonschema
import pydantic
import pytest
from pydantic import Field

ZOD = json.loads((Path(__file__).parents[1] / "fixtures/zod.json").read_text())
Digit = Annotated[int, Field(ge=0, le=9)]


class Colour(str, enum.Enum):
    RED = "red"
    ROSE = "rose"
    BLUE = "blue"


def short(kind, most=6, **more):
    return Annotated[kind, Field(json_schema_extra={"maxLength": most}, **more)]


PYDANTIC = {
    "lookahead": short(str, 12, pattern=r"^(?!\.)[a-z.]+@[a-z]+\.[a-z]{2,}$"),
    "path": short(Path),
    "uuid4": pydantic.UUID4,
    "bytes": short(bytes),
    "base64": short(pydantic.Base64Bytes, 8),
    "secret": short(pydantic.SecretStr),
    "address": pydantic.IPvAnyAddress,
    "interface": ipaddress.IPv4Interface,
    "set": Annotated[set[short(str, 2, pattern="^[ab]*$")], Field(min_length=2, max_length=3)],
    "set of an enum": Annotated[set[Colour], Field(min_length=2)],
    "set of numbers": Annotated[frozenset[Digit], Field(min_length=8)],
    "dict by an enum": dict[Colour, Digit],
    "dict by literals": dict[Literal["x", "y"], Digit],
    "dict by a length": Annotated[dict[Annotated[str, Field(max_length=2)], Digit], Field(max_length=2)],
}
DIGIT = {"type": "integer", "minimum": 0, "maximum": 9}
REFERENCES = {
    reference: {"type": "object", "properties": {"value": {"$ref": reference}}, "required": ["value"], **rest}
    for reference, rest in [
        ("#/$defs/a%20b", {"$defs": {"a b": DIGIT}}),
        ("#/$defs/a~1b~0", {"$defs": {"a/b~": DIGIT}}),
        ("#digit", {"$defs": {"a": {"$anchor": "digit", **DIGIT}}}),
        ("#/components/a", {"components": {"a": {"$ref": "#/components/b"}, "b": DIGIT}}),
    ]
}


def whole_replies(client, schema):
    """Valid JSON texts, as answers and as the arguments of calls."""
    request = {"model": "any", "messages": [{"role": "user", "content": "Hi"}], "n": 3, "seed": 1, "max_tokens": 300}
    answers = client.chat.completions.create(
        **request, response_format={"type": "json_schema", "json_schema": {"name": "a", "schema": schema}}
    )
    tools = [{"type": "function", "function": {"name": "f", "parameters": schema}}]
    calls = client.chat.completions.create(**request, tools=tools, tool_choice="required", parallel_tool_calls=False)
    texts = [it.message.content for it in answers.choices if it.finish_reason == "stop"]
    assert texts
    texts += [call.function.arguments for it in calls.choices for call in it.message.tool_calls or []]
    for text in texts:
        jsonschema.validate(json.loads(text), schema, format_checker=jsonschema.FormatChecker())
    return texts


@pytest.mark.parametrize("name", PYDANTIC)
def test_pydantic_accepts_every_whole_reply(roomy_client, name):
    settings = pydantic.ConfigDict(regex_engine="python-re")
    model = pydantic.create_model("Model", __config__=settings, value=(PYDANTIC[name], ...))
    for text in whole_replies(roomy_client, model.model_json_schema()):
        model.model_validate_json(text)


@pytest.mark.parametrize("name", ZOD | REFERENCES)
def test_every_whole_reply_is_valid(roomy_client, name):
    whole_replies(roomy_client, (ZOD | REFERENCES)[name])
