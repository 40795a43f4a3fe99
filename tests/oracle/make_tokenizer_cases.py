"""Write tests/fixtures/tokenizers.json: changes to a checkpoint's tokenizer files, and the ids that `transformers` then gives.

    pip install transformers
    python make_tokenizer_cases.py
"""

import json
import shutil
import tempfile
from pathlib import Path
from typing import Any

from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers
from transformers import AutoTokenizer

FIXTURES = Path(__file__).resolve().parent.parent / "fixtures"
TEXTS = [
    "The</s>the", " a leading space", "a<|turn|>b", "a <|turn|> b <pad><tool> c", "In 1234 , he'LL see cafe\u0301\n\n  x",
    "one<|endoftext|> two",
]  # fmt: skip
Files = dict[str, dict[str, Any]]


def token(content: str, special: bool, **flags: bool) -> dict[str, Any]:
    plain = {"content": content, "special": special, "normalized": False, "lstrip": False, "rstrip": False, "single_word": False}
    return plain | flags


def config(**fields: Any) -> Files:
    return {"tokenizer_config.json": fields}


def byte_level_tokenizer() -> dict[str, Any]:
    """It does not split a text at all, so a class that does gives other ids."""
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    tokenizer.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(vocab_size=330, initial_alphabet=pre_tokenizers.ByteLevel.alphabet(), show_progress=False)
    tokenizer.train_from_iterator(TEXTS, trainer)
    return json.loads(tokenizer.to_str())


LLAMA = "LlamaTokenizer"
TURN = {"512": token("<|turn|>", True)}
# A fixture, and the keys to set in its files.
OWN_VOCABULARY: list[tuple[str, Files]] = [
    ("llama3", config(added_tokens_decoder=TURN)),
    ("llama3", config(added_tokens_decoder={"513": token("<tool>", False), "512": token("<|turn|>", True, rstrip=True)})),
    ("llama3", config(added_tokens_decoder={"2": token("</s>", True, normalized=True), "600": token("<pad>", True)})),
    ("llama3", config(pad_token="<pad>", additional_special_tokens=["<tool>", "<|turn|>"])),
    ("llama3", config(extra_special_tokens={"tool_token": "<tool>"})),
    ("llama3", {"added_tokens.json": {"<|turn|>": 513, "<tool>": 512}}),
    ("llama3", {"special_tokens_map.json": {"pad_token": token("<pad>", True, lstrip=True)}}),
    ("llama3", config(added_tokens_decoder=TURN) | {"added_tokens.json": {"<tool>": 513}}),
    ("llama3", config(add_bos_token=False, add_eos_token=True)),
    ("llama3", config(tokenizer_class=LLAMA, legacy=False)),
    ("llama3", config(tokenizer_class=LLAMA, legacy=True)),
    ("llama3", config(tokenizer_class=LLAMA + "Fast", added_tokens_decoder=TURN)),
    ("llama3", config(tokenizer_class=LLAMA, add_prefix_space=False)),
    ("llama3", config(tokenizer_class=None) | {"config.json": {"tokenizer_class": LLAMA}}),
    ("llama3", config(tokenizer_class=None)),
    ("mistral", config(tokenizer_class=LLAMA, legacy=False)),
]
PLAIN = {"bos_token": None, "eos_token": "<|endoftext|>", "unk_token": None}
BYTE_LEVEL: list[tuple[str, Files]] = [
    ("llama3", config(**PLAIN)),
    ("llama3", config(**PLAIN, tokenizer_class="GPT2Tokenizer")),
    ("gpt2", config(**PLAIN, tokenizer_class=None, add_prefix_space=True)),
    ("qwen2", config(**PLAIN)),
    ("qwen3", config(**PLAIN, tokenizer_class="Qwen2Tokenizer", additional_special_tokens=["<|turn|>"])),
]


def case(fixture: str, changes: Files, vocabulary: dict[str, Any] | None) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(shutil.copytree(FIXTURES / fixture, Path(scratch) / "checkpoint"))
        if vocabulary:
            (folder / "tokenizer.json").write_text(json.dumps(vocabulary))
        for name, fields in changes.items():
            before = json.loads((folder / name).read_text()) if (folder / name).exists() else {}
            (folder / name).write_text(json.dumps(before | fields))
        tokenizer = AutoTokenizer.from_pretrained(folder)
    ids = [tokenizer.encode(text) for text in TEXTS]
    return {"fixture": fixture, "byte_level": bool(vocabulary), "changes": changes, "ids": ids}


if __name__ == "__main__":
    byte_level = byte_level_tokenizer()
    cases = [case(*each, None) for each in OWN_VOCABULARY] + [case(*each, byte_level) for each in BYTE_LEVEL]
    (FIXTURES / "tokenizers.json").write_text(json.dumps({"texts": TEXTS, "byte_level": byte_level, "cases": cases}))
