"""Write a small checkpoint that was trained with binary or ternary weights, and the results that PyTorch gets from it.

    python make_lowbit.py OUT_DIR TRAINING_TEXT ternary|binary|bitnet

`ternary` and `binary` are Qwen3 models in F16 with a scale per 128 inputs, as Bonsai's are. `bitnet` has a scale per
matrix, and is packed as bitnet-b1.58-2B-4T is. `expected.json` holds F32 results, with activations not rounded.
"""

import json
import shutil
import sys
from pathlib import Path

import torch
from make_fixture import CONFIG, EVALUATION_TEXT, llama2_style_tokenizer, optimise, results, save_tokenizer
from safetensors.torch import load_file, save_file
from torch import Tensor
from torch.nn.utils import parametrize
from transformers import AutoConfig, AutoModelForCausalLM
from transformers.integrations.bitnet import pack_weights

# Some GGUF types need rows of 256.
SIZES = {"hidden_size": 256, "intermediate_size": 256, "num_hidden_layers": 1, "num_key_value_heads": 2}
YARN = {"rope_type": "yarn", "rope_theta": 10000.0, "factor": 4.0, "original_max_position_embeddings": 64}
KINDS: dict[str, tuple[str, dict[str, object]]] = {
    "ternary": ("qwen3", {"head_dim": 32, "tie_word_embeddings": True, "rope_parameters": YARN}),
    "binary": ("qwen3", {"head_dim": 32}),
    "bitnet": ("bitnet", {"tie_word_embeddings": True}),
}
STEPS = 200


def snap(weight: Tensor, kind: str) -> Tensor:
    """Signs or trits, times a scale that BF16 and F16 both hold."""
    groups = weight.reshape(-1, weight.numel() if kind == "bitnet" else 128)
    scale = groups.abs().mean(-1, keepdim=True).bfloat16().half().float()
    levels = torch.where(groups < 0, -1.0, 1.0) if kind == "binary" else (groups / scale).round().clamp(-1, 1)
    return (levels * scale).view_as(weight)


class OnGrid(torch.nn.Module):
    def __init__(self, kind: str) -> None:
        super().__init__()
        self.kind = kind

    def forward(self, weight: Tensor) -> Tensor:
        return weight + (snap(weight.detach(), self.kind) - weight).detach()


def pack_as_bitnet(out: Path) -> None:
    tensors = load_file(out / "model.safetensors")
    for name in [name for name in tensors if name.endswith("_proj.weight")]:
        scale = tensors[name].abs().max()
        tensors[name] = pack_weights((tensors[name] / scale).round())
        tensors[f"{name}_scale"] = scale[None]
    save_file(tensors, out / "model.safetensors", {"format": "pt"})
    config = json.loads((out / "config.json").read_text())
    config["quantization_config"] = {"quant_method": "bitnet", "linear_class": "autobitlinear", "quantization_mode": "offline"}
    (out / "config.json").write_text(json.dumps(config, indent=2))


def main(out: Path, training_text: Path, kind: str) -> None:
    torch.manual_seed(0)
    text = training_text.read_text(encoding="utf-8")
    tokenizer = llama2_style_tokenizer(text)
    family, settings = KINDS[kind]
    config = AutoConfig.for_model(family, **CONFIG | SIZES | settings)
    model = AutoModelForCausalLM.from_config(config, attn_implementation="eager")
    matrices = {name: module for name, module in model.named_modules() if isinstance(module, torch.nn.Linear | torch.nn.Embedding)}
    low = [module for name, module in matrices.items() if kind != "bitnet" or name.endswith("_proj")]
    for module in low:
        parametrize.register_parametrization(module, "weight", OnGrid(kind))
    optimise(model, torch.tensor(tokenizer.encode(text).ids), STEPS, 2.5e-3)
    for module in low:
        parametrize.remove_parametrizations(module, "weight", leave_parametrized=False)
    for weight in {module.weight for module in low}:
        weight.data = snap(weight.data, kind)

    model.half().save_pretrained(out)
    save_tokenizer(tokenizer, out)
    saved = AutoModelForCausalLM.from_pretrained(out, dtype=torch.float32, attn_implementation="eager").eval()
    wanted = results(saved, tokenizer, EVALUATION_TEXT.read_text(encoding="utf-8"))
    (out / "expected.json").write_text(json.dumps(wanted, ensure_ascii=False), encoding="utf-8")
    if kind == "bitnet":
        # llama.cpp's converter takes only the unpacked form.
        shutil.copytree(out, out.with_name(f"{out.name}-unpacked"), dirs_exist_ok=True)
        pack_as_bitnet(out)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3])
