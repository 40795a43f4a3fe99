"""Write an unpacked checkpoint from `make_lowbit.py` or `make_qwen.py` as GGUF, with its low-bit matrices in one type.

    PYTHONPATH=LLAMA_CPP:LLAMA_CPP/gguf-py python to_gguf.py CHECKPOINT OUT.gguf TYPE [TENSORS_PER_PART]

llama.cpp's converter gives the names and the metadata. The blocks are packed here, and `gguf-py` must read the very
weights back from each type that it knows. `Q2_0_128` is the early form of PQ2_0, under the number of Q2_0.
"""

import json
import sys
from pathlib import Path
from typing import Any

import gguf
import numpy as np
from conversion import get_model_class
from numpy.typing import NDArray

Array = NDArray[Any]
# By type: its number, and the weights in a block.
TYPES = {
    "Q1_0": (41, 128), "Q2_0": (42, 64), "Q2_0_128": (42, 128), "PQ2_0": (142, 128), "PTQ1_0": (143, 128),
    "TQ1_0": (34, 256), "TQ2_0": (35, 256), "I2_S": (36, 128),
}  # fmt: skip
DENSE = ("ssm_alpha", "ssm_beta", "ssm_conv1d", "ffn_gate_inp")


def two_bits(codes: Array, run: int, shifts: list[int]) -> Array:
    """Four runs of so many codes share as many bytes."""
    runs = codes.reshape(len(codes), -1, 4, run) << np.array(shifts)[:, None]
    return np.asarray(runs.sum(2).reshape(len(codes), -1), np.uint8)


def base_three(codes: Array, first_bytes: int) -> Array:
    parts = []
    for size, digits in [(first_bytes, 5), (first_bytes // 2, 5), (first_bytes // 8, 4)]:
        run, codes = codes[:, : size * digits].reshape(-1, digits, size), codes[:, size * digits :]
        number = (run * 3 ** (4 - np.arange(digits))[:, None]).sum(1)
        parts.append((number * 256 + 242) // 243)
    return np.hstack(parts).astype(np.uint8)


def pack(weights: Array, kind: str) -> Array:
    blocks = weights.reshape(-1, TYPES[kind][1])
    codes = np.sign(blocks).astype(np.int64) + 1
    scales = np.abs(blocks).max(1, keepdims=True).astype(np.float16).view(np.uint8)
    match kind:
        case "Q1_0":
            return np.hstack([scales, np.packbits(blocks > 0, axis=1, bitorder="little")])
        case "TQ1_0" | "PTQ1_0":
            return np.hstack([base_three(codes, blocks.shape[1] // 8), scales])
        case "TQ2_0":
            return np.hstack([two_bits(codes, 32, [0, 2, 4, 6]), scales])
        case "I2_S":
            trailer = np.array([np.abs(weights).max()] + [0] * 7, np.float32).view(np.uint8)
            return np.concatenate([two_bits(codes, 32, [6, 4, 2, 0]).ravel(), trailer])
        case _:
            return np.hstack([scales, two_bits(codes, 1, [0, 2, 4, 6])])


def add_tokenizer(writer: Any, checkpoint: Path) -> None:
    """The converter does not know this tokenizer, so it is written here, as a SentencePiece one."""
    vocabulary = json.loads((checkpoint / "tokenizer.json").read_text(encoding="utf-8"))["model"]["vocab"]
    kind = gguf.TokenType
    writer.add_tokenizer_model("llama")
    writer.add_token_list(sorted(vocabulary, key=vocabulary.get))
    writer.add_token_types([kind.UNKNOWN] + [kind.CONTROL] * 2 + [kind.BYTE] * 256 + [kind.NORMAL] * (len(vocabulary) - 259))
    writer.add_token_scores([-float(rank) for rank in range(len(vocabulary))])
    writer.add_bos_token_id(1)
    writer.add_eos_token_id(2)
    writer.add_add_bos_token(True)


def main(checkpoint: Path, out: Path, kind: str, tensors_per_part: int) -> None:
    family = get_model_class(json.loads((checkpoint / "config.json").read_text())["architectures"][0])
    is_bitnet = family.model_arch == gguf.MODEL_ARCH.BITNET
    # These weights are ternary already, and rounding them again would change their scale.
    family.weight_quant = lambda _, weight: weight
    family.no_mtp = True
    model = family(checkpoint, gguf.LlamaFileType.MOSTLY_F16, out, split_max_tensors=tensors_per_part)
    # The converter knows these two norms only by an earlier model's names.
    map_name = model.map_tensor_name
    model.map_tensor_name = lambda name: map_name(name.replace("attn_sub_norm", "inner_attn_ln").replace("ffn_sub_norm", "ffn_layernorm"))
    if family.model_arch == gguf.MODEL_ARCH.QWEN3MOE:
        # Nor does it expect a dense block among those with experts.
        model.tensor_map.mapping = gguf.get_tensor_name_map(gguf.MODEL_ARCH.QWEN3, model.block_count).mapping | model.tensor_map.mapping
    writer = model.gguf_writer
    if kind == "I2_S":
        writer.arch = "bitnet-b1.58"
        writer.add_architecture()
    model.set_vocab = lambda: add_tokenizer(writer, checkpoint)
    add_plain = writer.add_tensor

    def add_tensor(name: str, tensor: Any, raw_dtype: Any) -> None:
        if len(tensor.shape) < 2 or any(part in name for part in DENSE) or (is_bitnet and not name.startswith("blk.")):
            add_plain(name, tensor, raw_dtype=raw_dtype)
            return
        weights = np.asarray(gguf.LazyNumpyTensor.to_eager(tensor), np.float32)
        packed = pack(weights, kind)
        if kind in gguf.GGMLQuantizationType.__members__:
            assert np.array_equal(gguf.dequantize(packed, gguf.GGMLQuantizationType[kind]).ravel(), weights.ravel())
        # As signed bytes, they are written without a look at their type.
        add_plain(name, packed.view(np.int8), raw_shape=weights.shape, raw_dtype=TYPES[kind][0])

    writer.add_tensor = add_tensor
    model.write()


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3], int(sys.argv[4]) if len(sys.argv) > 4 else 0)
