"""Write tests/fixtures/gguf: GGUF files by the `gguf` package, and what reference implementations make of them.

    pip install gguf llama-cpp-python sentencepiece tokenizers safetensors torch
    python make_gguf_fixtures.py
"""

import io
import json
from pathlib import Path

import gguf
import llama_cpp
import numpy as np
import sentencepiece
import torch
from gguf import GGMLQuantizationType as Type
from numpy.typing import NDArray
from safetensors.torch import load_file
from tokenizers import Tokenizer, models, pre_tokenizers, trainers
from transformers import AutoConfig
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

FIXTURES = Path(__file__).resolve().parent.parent / "fixtures"
OUT = FIXTURES / "gguf"
TEXTS = [
    "Hello world", " a leading space", "naïve café, Ångström", "🦙 and 👩‍👩‍👧 東京", "3.14159 or 1234567, in 2026",
    "def f(x):\n    return x ** 2\n\n\tif a/b != c: pass\r\n", "a  b   c     d" + " " * 37 + "e ", "DON'T, we'll, McDonald's", "",
    "नमस्ते दुनिया, สวัสดี",
]  # fmt: skip
# Where each block type keeps its F16 scales. Random bits there would give NaNs.
SCALES = {
    Type.Q8_0: [0], Type.Q4_0: [0], Type.Q4_1: [0, 2], Type.Q5_0: [0], Type.Q5_1: [0, 2], Type.Q2_K: [80, 82],
    Type.Q3_K: [108], Type.Q4_K: [0, 2], Type.Q5_K: [0, 2], Type.Q6_K: [208], Type.IQ4_NL: [0], Type.IQ4_XS: [0],
    Type.IQ3_S: [0], Type.IQ3_XXS: [0], Type.IQ2_S: [0], Type.IQ2_XS: [0], Type.IQ2_XXS: [0], Type.IQ1_S: [0],
    Type.IQ1_M: [], Type.MXFP4: [], Type.NVFP4: [], Type.F8_E4M3: [],
}  # fmt: skip
rng = np.random.default_rng(0)


def save(writer: gguf.GGUFWriter) -> None:
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def skeleton(name: str, hidden: int, rows: tuple[NDArray[np.uint8], Type] | None = None) -> gguf.GGUFWriter:
    """The smallest LLaMA of this width, less its embedding and its tokenizer. Its wide matrices may be two given `rows`."""
    writer = gguf.GGUFWriter(OUT / f"{name}.gguf", "llama")
    sizes = {"context_length": 64, "embedding_length": hidden, "feed_forward_length": 2, "block_count": 1}
    for key, value in (sizes | {"attention.head_count": 1, "attention.key_length": 2}).items():
        writer.add_uint32(f"llama.{key}", value)
    writer.add_layer_norm_rms_eps(1e-5)
    shapes = dict.fromkeys(["attn_q", "attn_k", "attn_v", "ffn_gate", "ffn_up"], (2, hidden))
    shapes |= dict.fromkeys(["attn_output", "ffn_down"], (hidden, 2))
    for tensor, shape in shapes.items():
        data, kind = rows if rows and shape[1] == hidden else (rng.standard_normal(shape).astype(np.float16), Type.F16)
        writer.add_tensor(f"blk.0.{tensor}.weight", data, raw_dtype=kind)
    for tensor in ["blk.0.attn_norm", "blk.0.ffn_norm", "output_norm"]:
        writer.add_tensor(f"{tensor}.weight", np.ones(hidden, np.float32))
    return writer


def add_pieces(writer: gguf.GGUFWriter, pieces: list[str], scores: list[float]) -> None:
    writer.add_tokenizer_model("llama")
    writer.add_token_list(pieces)
    writer.add_token_scores(scores)
    writer.add_token_types([2, 3, 3] + [6 if piece.startswith("<0x") else 1 for piece in pieces[3:]])
    writer.add_bos_token_id(1)
    writer.add_eos_token_id(2)


def block_types() -> None:
    """An embedding of random blocks in each type, beside its values as `gguf` decodes them."""
    for kind, offsets in SCALES.items():
        values, size = gguf.GGML_QUANT_SIZES[kind]
        blocks = rng.integers(0, 256, (4, 256 // values, size), dtype=np.uint8)
        for offset in offsets:
            blocks[..., offset : offset + 2] = rng.normal(0, 0.01, (*blocks.shape[:2], 1)).astype(np.float16).view(np.uint8)
        # Other scales stay within range.
        if kind == Type.IQ1_M:
            blocks[..., -1] &= 0xAF
        if kind == Type.MXFP4:
            blocks[..., 0] = blocks[..., 0] % 16 + 112
        if kind == Type.F8_E4M3:
            blocks[blocks & 127 == 127] = 0
        writer = skeleton(kind.name, 256, (blocks[:2].reshape(2, -1), kind))
        writer.add_tensor("token_embd.weight", blocks.reshape(4, -1), raw_dtype=kind)
        add_pieces(writer, ["<unk>", "<s>", "</s>", "a"], [0.0] * 4)
        save(writer)
        gguf.dequantize(blocks.reshape(4, -1), kind).tofile(OUT / f"{kind.name}.f32")


def checkpoint(name: str, architecture: gguf.MODEL_ARCH, out: Path) -> None:
    """A fixture as llama.cpp's converter would write it."""
    folder, prefix = FIXTURES / name, gguf.MODEL_ARCH_NAMES[architecture]
    config, writer = AutoConfig.from_pretrained(folder), gguf.GGUFWriter(out, prefix)
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_feed_forward_length(config.intermediate_size)
    writer.add_block_count(config.num_hidden_layers)
    writer.add_head_count(config.num_attention_heads)
    writer.add_head_count_kv(config.num_key_value_heads)
    writer.add_key_length(config.head_dim)
    writer.add_layer_norm_rms_eps(config.rms_norm_eps)
    rope = config.rope_parameters
    writer.add_rope_freq_base(rope["rope_theta"])
    if rope["rope_type"] == "linear":
        writer.add_rope_scaling_type(gguf.RopeScalingType.LINEAR)
        writer.add_rope_scaling_factor(rope["factor"])
    if rope["rope_type"] == "llama3":
        plain = rope["rope_theta"] ** -(torch.arange(0, config.head_dim, 2) / config.head_dim)
        writer.add_tensor("rope_freqs.weight", (plain / ROPE_INIT_FUNCTIONS["llama3"](config)[0]).numpy())
    pieces = list(json.loads((folder / "tokenizer.json").read_text(encoding="utf-8"))["model"]["vocab"])
    add_pieces(writer, pieces, [-float(index) for index in range(len(pieces))])

    names = gguf.get_tensor_name_map(architecture, config.num_hidden_layers)
    for key, tensor in (item for shard in sorted(folder.glob("*.safetensors")) for item in load_file(shard).items()):
        if prefix == "llama" and ("q_proj" in key or "k_proj" in key):
            tensor = tensor.reshape(-1, 2, config.head_dim // 2, *tensor.shape[1:]).swapaxes(1, 2).reshape(tensor.shape)
        kind = Type.F32 if tensor.dim() == 1 else {torch.bfloat16: Type.BF16, torch.float16: Type.F16}[tensor.dtype]
        writer.add_tensor(names.get_name(key, [".weight", ".bias"]), gguf.quantize(tensor.float().numpy(), kind), raw_dtype=kind)
    save(writer)


def ids_by_llama_cpp(name: str, writer: gguf.GGUFWriter, size: int, *further: str) -> dict[str, list[int]]:
    writer.add_tensor("token_embd.weight", rng.standard_normal((size, 2)).astype(np.float16))
    save(writer)
    model = llama_cpp.Llama(str(OUT / f"{name}.gguf"), vocab_only=True, verbose=False)
    return {text: model.tokenize(text.encode(), special=True) for text in [*TEXTS, *further]}


def vocabularies() -> None:
    corpus = (FIXTURES.parent.parent / "fairyfuse-core/src/convert/calibrate/sample.txt").read_text(encoding="utf-8").split("\n") + TEXTS * 3
    proto = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(corpus), model_writer=proto, model_type="bpe", vocab_size=700, byte_fallback=True,
        normalization_rule_name="identity", remove_extra_whitespaces=False, allow_whitespace_only_pieces=True,
        split_digits=True, character_coverage=0.99, minloglevel=2,
    )  # fmt: skip
    (OUT / "tokenizer.model").write_bytes(proto.getvalue())
    reference = sentencepiece.SentencePieceProcessor(model_proto=proto.getvalue())
    expected = {"tokenizer.model": {text: reference.encode(text, add_bos=True) for text in TEXTS}}

    writer = skeleton("sentencepiece", 2)
    add_pieces(writer, [reference.id_to_piece(at) for at in range(700)], [reference.get_score(at) for at in range(700)])
    expected["sentencepiece.gguf"] = ids_by_llama_cpp("sentencepiece", writer, 700, "one</s><s>two </s> three")

    # Trained without any splitting, so that a wrong split shows in the ids.
    learner = Tokenizer(models.BPE())
    learner.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    alphabet, specials = pre_tokenizers.ByteLevel.alphabet(), ["<|start|>", "<|im_end|>"]
    trainer = trainers.BpeTrainer(vocab_size=600, initial_alphabet=alphabet, special_tokens=specials, show_progress=False)
    learner.train_from_iterator(corpus, trainer)
    learned = json.loads(learner.to_str())["model"]
    for splitting in ["gpt-2", "smollm", "olmo", "mpt", "qwen2", "qwen35", "llama-bpe", "falcon3", "tekken"]:
        writer = skeleton(splitting, 2)
        writer.add_tokenizer_model("gpt2")
        writer.add_tokenizer_pre(splitting)
        writer.add_token_list(list(learned["vocab"]))
        writer.add_token_types([3, 3] + [1] * 598)
        writer.add_token_merges([" ".join(pair) for pair in learned["merges"]])
        writer.add_bos_token_id(0)
        writer.add_eos_token_id(1)
        marks = ["re\u0301sume\u0301"] if splitting == "qwen35" else []
        expected[f"{splitting}.gguf"] = ids_by_llama_cpp(splitting, writer, 600, "one<|im_end|>\n<|start|> two", *marks)
    (OUT / "ids.json").write_text(json.dumps(expected, ensure_ascii=False), encoding="utf-8")


if __name__ == "__main__":
    OUT.mkdir(exist_ok=True)
    block_types()
    vocabularies()
    for fixture, family in [("llama3", "LLAMA"), ("llama-odd", "LLAMA"), ("qwen3", "QWEN3")]:
        checkpoint(fixture, gguf.MODEL_ARCH[family], OUT / f"{fixture}.gguf")
