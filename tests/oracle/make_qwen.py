"""Write a small ternary checkpoint with DeltaNet, experts or both, and the results that PyTorch gets from it.

    python make_qwen.py OUT_DIR TRAINING_TEXT bonsai2|qwen3_5_moe|qwen3_moe

`bonsai2` is Qwen3.5 with a tied head and Bonsai 2's rotation. `qwen3_5_moe` is laid out as the published ones are:
beside a vision tower and a draft block, with its experts stacked. `qwen3_moe` has a tensor for each expert, a dense
block, and a rotation.
"""

import json
import math
import re
import sys
from pathlib import Path

import torch
from make_fixture import CONFIG, EVALUATION_TEXT, llama2_style_tokenizer, optimise, results, save_tokenizer
from make_lowbit import snap
from safetensors.torch import save_file
from torch import Tensor
from torch.nn.utils import parametrize
from transformers import AutoConfig, AutoModelForCausalLM

SIZES = {"intermediate_size": 128, "num_hidden_layers": 2, "num_key_value_heads": 2, "head_dim": 32, "use_cache": False}
DELTA_NET = {
    "linear_num_key_heads": 2, "linear_num_value_heads": 4, "linear_key_head_dim": 32, "linear_value_head_dim": 32,
    "layer_types": ["linear_attention", "full_attention"],
}  # fmt: skip
EXPERTS = {"num_experts": 3, "num_experts_per_tok": 2, "moe_intermediate_size": 128}
# By kind: the family, its settings, and the size of its rotation.
KINDS: dict[str, tuple[str, dict[str, object], int]] = {
    "bonsai2": ("qwen3_5_text", DELTA_NET | {
        "tie_word_embeddings": True, "num_hidden_layers": 3, "layer_types": ["linear_attention", "full_attention", "linear_attention"],
    }, 64),
    "qwen3_5_moe": ("qwen3_5_moe_text", DELTA_NET | EXPERTS | {"shared_expert_intermediate_size": 128}, 0),
    "qwen3_moe": ("qwen3_moe", EXPERTS | {"num_experts": 4, "norm_topk_prob": True, "mlp_only_layers": [1]}, 128),
}  # fmt: skip
DENSE = ("in_proj_a", "in_proj_b", "mlp.gate.", "shared_expert_gate", "conv1d")
STEPS = 150


def signs(width: int) -> Tensor:
    return torch.randint(2, (width,), generator=torch.Generator().manual_seed(width)) * 2 - 1


class OnGrid(torch.nn.Module):
    """Ternary weights. With a rotation, the plain matrix that equals signs, then transforms, then those weights."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.transform = torch.ones(1, 1) if size else None
        while self.transform is not None and len(self.transform) < size:
            self.transform = torch.kron(torch.tensor([[1.0, 1.0], [1.0, -1.0]]) / math.sqrt(2), self.transform)

    def forward(self, weight: Tensor) -> Tensor:
        snapped = weight + (snap(weight.detach(), "ternary") - weight).detach()
        if self.transform is None:
            return snapped
        return (snapped.reshape(-1, len(self.transform)) @ self.transform).view_as(weight) * signs(weight.shape[-1])


def one_by_one(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """With a tensor for each matrix of each expert."""
    apart = {}
    for name, tensor in tensors.items():
        experts, _, stack = name.rpartition(".")
        if not experts.endswith(".experts"):
            apart[name] = tensor
            continue
        parts = ["gate_proj", "up_proj"] if stack == "gate_up_proj" else [stack]
        for expert, joined in enumerate(tensor):
            apart |= {f"{experts}.{expert}.{part}.weight": matrix for part, matrix in zip(parts, joined.chunk(len(parts)))}
    return apart


def describe_rotation(out: Path, tensors: dict[str, Tensor], size: int, tied: bool) -> None:
    # The converter wants one name for the same matrix of all a block's experts.
    rotated = {re.sub(r"experts\.\d+", "experts", name): tensor for name, tensor in tensors.items() if is_low_bit(name, tensor)}
    roles = {name: "inverse-after-lookup" if "embed" in name else "fold-before-matmul" for name in rotated}
    (out / "hadamard_packing.json").write_text(json.dumps({
        "schema_version": 3 if tied else 2, "kind": "hadamard-weight-fold", "status": "requires-matching-runtime",
        "transform": {"name": "normalized-signed-sylvester-walsh-hadamard", "block_size": size, "sign_mode": "explicit"},
        "signs": {tensor.shape[-1]: signs(tensor.shape[-1]).tolist() for tensor in rotated.values()},
        "tensors": [{"name": name, "axis": -1, "role": role} for name, role in roles.items()], "tied_output": tied,
    }))  # fmt: skip


def is_low_bit(name: str, weight: Tensor) -> bool:
    return weight.ndim >= 2 and not any(part in name for part in DENSE)


def main(out: Path, training_text: Path, kind: str) -> None:
    torch.manual_seed(0)
    text = training_text.read_text(encoding="utf-8")
    tokenizer = llama2_style_tokenizer(text)
    family, settings, rotation = KINDS[kind]
    config = AutoConfig.for_model(family, **CONFIG | SIZES | settings)
    model = AutoModelForCausalLM.from_config(config, attn_implementation="eager")
    weights = dict(model.named_parameters())
    for name, weight in list(model.named_parameters(remove_duplicate=False)):
        if is_low_bit(name, weight):
            module, _, attribute = name.rpartition(".")
            parametrize.register_parametrization(model.get_submodule(module), attribute, OnGrid(rotation))
    optimise(model, torch.tensor(tokenizer.encode(text).ids), STEPS, 2.5e-3)
    for weight in weights.values():
        weight.data = weight.data.half().float()
    wanted = results(model.eval(), tokenizer, EVALUATION_TEXT.read_text(encoding="utf-8"))

    tensors = {name: snap(weight.data, "ternary") if is_low_bit(name, weight) else weight.data for name, weight in weights.items()}
    saved = config.to_dict() | {"architectures": [type(model).__name__.removeprefix("Parametrized")]}
    if kind == "qwen3_moe":
        tensors = one_by_one(tensors)
    if kind == "qwen3_5_moe":
        tensors = {name.replace("model.", "model.language_model."): tensor for name, tensor in tensors.items()}
        tensors |= {"model.visual.pos_embed.weight": torch.zeros(4, 8), "mtp.norm.weight": torch.zeros(8)}
        del saved["architectures"]
        saved = {"model_type": kind, "architectures": ["Qwen3_5MoeForConditionalGeneration"], "text_config": saved, "vision_config": {}}
    out.mkdir(parents=True, exist_ok=True)
    save_file({name: tensor.half() for name, tensor in tensors.items()}, out / "model.safetensors", {"format": "pt"})
    (out / "config.json").write_text(json.dumps(saved, indent=2))
    if rotation:
        describe_rotation(out, tensors, rotation, config.tie_word_embeddings)
    save_tokenizer(tokenizer, out)
    (out / "expected.json").write_text(json.dumps(wanted, ensure_ascii=False), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3])
