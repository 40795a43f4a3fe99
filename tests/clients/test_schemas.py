"""Seeded schemas, sampled at temperature 1, and checked by the `jsonschema` package."""

import json
import random
from concurrent.futures import ThreadPoolExecutor

import jsonschema

KEYS = ["name", "id", "a b", "é", 'q"', "type", "$ref", "items", "Zed", "0"]
PATTERNS = ["^[A-Z]{2}-\\d{1,3}$", "^(ab|c){1,3}$", "^\\w{1,4}@x\\.org$", "^[^a-z]{2}$"]


def scalar(rng):
    low = rng.randint(-50, 50)
    return rng.choice(
        [
            {"type": "string", "minLength": rng.randint(0, 3), "maxLength": rng.randint(3, 12)},
            {"type": "string", "pattern": rng.choice(PATTERNS)},
            {"type": "string", "format": rng.choice(["date", "date-time", "uuid", "ipv4", "ipv6"])},
            {"type": "integer", "minimum": low, "exclusiveMaximum": low + rng.randint(1, 500)},
            {"type": "integer", "multipleOf": rng.randint(2, 9), "minimum": low, "maximum": low + 99},
            {"type": "integer", "minimum": 0, "maximum": 2**63 - 1},
            {"type": "number", "exclusiveMinimum": low / 4, "maximum": low / 4 + 2.5},
            {"type": ["boolean", "null"]},
            {"enum": rng.sample(["red", "東京", 'a"\\b\n', "", 1, 2.5, None, [1], {"k": True}], 3)},
            {"const": rng.choice(KEYS)},
        ]
    )


def record(rng, depth, definitions):
    keys = rng.sample(KEYS, rng.randint(1, 3))
    schema = {"type": "object", "properties": {key: value(rng, depth - 1, definitions) for key in keys}}
    schema["required"] = rng.sample(keys, rng.randint(0, len(keys)))
    return schema | rng.choice([{}, {"additionalProperties": False}])


def value(rng, depth, definitions):
    def inner():
        return value(rng, depth - 1, definitions)

    def define(schema):
        definitions[f"d{len(definitions)}"] = schema
        return {"$ref": f"#/$defs/d{len(definitions) - 1}"}

    def tagged(tag):
        schema = record(rng, depth, definitions)
        schema["properties"]["tag"] = {"const": tag}
        return define(schema)

    kinds = [
        lambda: scalar(rng),
        lambda: record(rng, depth, definitions),
        lambda: {"type": "array", "items": inner(), "minItems": rng.randint(0, 2), "maxItems": 3},
        lambda: {"type": "array", "prefixItems": [inner(), inner()], "items": False},
        lambda: {"anyOf": [inner(), inner()]},
        lambda: {"oneOf": [tagged("cat"), tagged("dog")]},
        lambda: {"allOf": [{"type": "integer", "minimum": 3}, {"maximum": 40}]},
        lambda: define(inner()),
    ]
    return rng.choice(kinds if depth > 0 else kinds[:1])()


def schema_of(seed):
    definitions = {}
    return record(random.Random(seed), 3, definitions) | {"$defs": definitions}


def count_valid_replies(client, max_tokens):
    """Asserts that every reply that ends by itself is valid and has its keys in order, and counts those."""

    def is_complete(seed):
        schema = schema_of(seed)
        (choice,) = client.chat.completions.create(
            model="any",
            messages=[{"role": "user", "content": "Give an example in JSON."}],
            response_format={"type": "json_schema", "json_schema": {"name": "example", "schema": schema}},
            temperature=1,
            seed=seed,
            max_tokens=max_tokens,
        ).choices
        if choice.finish_reason == "length":
            return False
        found = json.loads(choice.message.content)
        jsonschema.validate(found, schema, format_checker=jsonschema.FormatChecker())
        listed = [key for key in found if key in schema["properties"]]
        assert listed == [key for key in schema["properties"] if key in found]
        return True

    with ThreadPoolExecutor(16) as pool:
        return sum(pool.map(is_complete, range(200)))


def test_every_reply_that_ends_by_itself_is_valid(roomy_client):
    assert count_valid_replies(roomy_client, 400) >= 150
