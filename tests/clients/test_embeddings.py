"""Embeddings through OpenAI's official client."""

import numpy as np
import openai
import pytest


@pytest.fixture
def client(pair_address):
    return openai.OpenAI(base_url=f"{pair_address}/v1", api_key="key")


def vectors(answer):
    assert [item.index for item in answer.data] == list(range(len(answer.data)))
    return np.array([item.embedding for item in answer.data])


def test_lists_token_ids_base64_and_dimensions(client, embedded):
    texts, wanted = embedded["texts"][:4], np.array(embedded["embeddings"][:4])
    # Unless it is told a format, the client asks for base64.
    for more in [{}, {"encoding_format": "float"}]:
        answer = client.embeddings.create(model="vectors", input=texts, **more)
        assert np.allclose(vectors(answer), wanted, atol=1e-3)
        assert (answer.model, answer.usage.prompt_tokens) == ("vectors", sum(embedded["lengths"][:4]))

    ids = client.post("../tokenize", body={"model": "vectors", "content": texts[1], "add_special": True}, cast_to=object)["tokens"]
    for given in [ids, [ids]]:
        assert np.allclose(vectors(client.embeddings.create(model="vectors", input=given)), wanted[1], atol=1e-3)
    short = vectors(client.embeddings.create(model="vectors", input=texts[0], dimensions=5))
    assert np.allclose(short, wanted[0, :5] / np.linalg.norm(wanted[0, :5]), atol=1e-3)


def test_a_long_text_is_an_error_unless_it_may_be_cut(client, embedded):
    with pytest.raises(openai.BadRequestError, match=f"has {embedded['lengths'][4]} tokens"):
        client.embeddings.create(model="vectors", input=embedded["texts"])
    cut = client.embeddings.create(model="vectors", input=embedded["texts"], extra_body={"truncate": True})
    assert np.allclose(vectors(cut), embedded["embeddings"], atol=1e-3)
    for unsound in [[], [9999], [["a"]]]:
        with pytest.raises(openai.BadRequestError):
            client.embeddings.create(model="vectors", input=unsound)
