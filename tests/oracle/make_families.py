"""Write a small ternary checkpoint of one form of a family, its GGUF file, and the results that PyTorch gets from it.

    PYTHONPATH=LLAMA_CPP:LLAMA_CPP/gguf-py python make_families.py OUT_DIR TRAINING_TEXT [FORM]...

Windows are shorter than the prompts. Norms, biases, sinks and scales start far from their usual values, so that
leaving one out shows. The GGUF file comes from llama.cpp's converter.
"""

import json
import sys
from pathlib import Path
from typing import Any

import gguf
import torch
from conversion import get_model_class
from make_fixture import CONFIG, EVALUATION_TEXT, llama2_style_tokenizer, optimise, results, save_tokenizer
from safetensors.torch import load_file, save_file
from to_gguf import add_tokenizer
from torch import Tensor
from torch.nn.utils import parametrize
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedModel

SIZES = {
    "hidden_size": 64, "intermediate_size": 64, "num_hidden_layers": 2, "num_key_value_heads": 2, "use_cache": False,
    "pad_token_id": None, "tie_word_embeddings": True,
}  # fmt: skip
LOCAL, GLOBAL = "sliding_attention", "full_attention"
GRANITE = {"embedding_multiplier": 6.0, "residual_multiplier": 0.4, "attention_multiplier": 0.6, "logits_scaling": 0.5}
GRANITE4 = GRANITE | {
    "layer_types": ["attention"] * 2, "position_embedding_type": "rope", "shared_intermediate_size": 96, "mamba_n_heads": 2,
}  # fmt: skip
GEMMA4 = {
    "head_dim": 16, "global_head_dim": 32, "sliding_window": 6, "layer_types": [LOCAL, GLOBAL], "hidden_size_per_layer_input": 0,
    "final_logit_softcapping": 5.0,
}  # fmt: skip
ONE_PROJECTION = {"attention_k_eq_v": True, "num_global_key_value_heads": 1}
YARN = {"rope_type": "yarn", "rope_theta": 1000.0, "factor": 16.0, "original_max_position_embeddings": 16}
LFM = {"num_hidden_layers": 3, "layer_types": ["conv", GLOBAL, "conv"]}
# By form: the family and its settings.
FORMS: dict[str, tuple[str, dict[str, Any]]] = {
    "smollm3": ("smollm3", {"num_hidden_layers": 4}),
    "granite": ("granite", GRANITE | {"tie_word_embeddings": False}),
    "granite4": ("granitemoehybrid", GRANITE4 | {"num_local_experts": 0, "num_experts_per_tok": 0}),
    "granite4_moe": ("granitemoehybrid", GRANITE4 | {"num_local_experts": 3, "intermediate_size": 32}),
    "gemma3": ("gemma3_text", {
        "num_hidden_layers": 6, "intermediate_size": 32, "head_dim": 8, "query_pre_attn_scalar": 8, "sliding_window": 6,
        "rope_scaling": {"rope_type": "linear", "factor": 8.0},
    }),
    "gemma4": ("gemma4_text", GEMMA4 | ONE_PROJECTION),
    "gemma4_e": ("gemma4_text", GEMMA4 | {
        "num_hidden_layers": 4, "layer_types": [LOCAL, GLOBAL] * 2, "num_kv_shared_layers": 2, "use_double_wide_mlp": True,
        "intermediate_size": 32, "hidden_size_per_layer_input": 16, "vocab_size_per_layer_input": 512, "num_key_value_heads": 1,
    }),
    "gemma4_moe": ("gemma4_text", GEMMA4 | ONE_PROJECTION | {
        "enable_moe_block": True, "num_experts": 3, "top_k_experts": 2, "moe_intermediate_size": 32,
    }),
    "gpt_oss": ("gpt_oss", {
        "head_dim": 16, "sliding_window": 6, "num_local_experts": 3, "num_experts_per_tok": 2, "intermediate_size": 32,
        "rope_parameters": YARN | {"truncate": False}, "tie_word_embeddings": False,
    }),
    "phi3": ("phi3", {
        "sliding_window": 20, "original_max_position_embeddings": 24, "partial_rotary_factor": 0.75,
        "rope_parameters": {"rope_type": "longrope", "short_factor": [1, 1.1, 1.2, 1.3, 1.4, 1.5], "long_factor": [2, 3, 4, 5, 6, 7]},
    }),
    "ministral3": ("ministral3", {
        "head_dim": 32, "tie_word_embeddings": False,
        "rope_parameters": YARN | {"mscale": 1.0, "mscale_all_dim": 1.0, "llama_4_scaling_beta": 0.4},
    }),
    "lfm2": ("lfm2", LFM | {"intermediate_size": 80, "block_multiple_of": 32}),
    "lfm2_moe": ("lfm2_moe", LFM | {"num_dense_layers": 1, "num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 32}),
    "lfm3": ("lfm3", LFM | {"layer_types": ["conv", GLOBAL, LOCAL], "head_dim": 16, "sliding_window": 6}),
}  # fmt: skip
# The forms that are published beside a vision tower: its `model_type`, its class, and what goes before `model.`.
WRAPPERS = {
    "gemma3": ("gemma3", "Gemma3ForConditionalGeneration", "language_model.model."),
    "gemma4_e": ("gemma4", "Gemma4ForConditionalGeneration", "model.language_model."),
    "ministral3": ("mistral3", "Mistral3ForConditionalGeneration", "language_model.model."),
}
DENSE = ("router", "feed_forward.gate", "conv.conv", "g_proj", "_bias")
E2M1 = torch.tensor([0, 0.5, 1, 1.5, 2, 3, 4, 6, -0.0, -0.5, -1, -1.5, -2, -3, -4, -6])
STEPS = 120
# After those, one still writes bytes that are no text, and the other has a router so near a tie that rounding decides it.
MORE_STEPS = {"gemma4_moe": 240, "lfm2_moe": 200}


def ternary(weight: Tensor) -> Tensor:
    """Trits, times a power of two for each row."""
    scale = weight.abs().mean(-1, keepdim=True).clamp_min(2**-12).log2().round().exp2()
    return (weight / scale).round().clamp(-1, 1) * scale


def to_mxfp4(weight: Tensor) -> tuple[Tensor, Tensor]:
    """A code for each weight, and an exponent for each 32."""
    groups = weight.unflatten(-1, (-1, 32))
    exponents = groups.abs().amax(-1, keepdim=True).clamp_min(2**-12).log2().floor() - 2
    return ((groups / exponents.exp2())[..., None] - E2M1).abs().argmin(-1), exponents


def snap(weight: Tensor, name: str, form: str) -> Tensor:
    """gpt-oss keeps its experts transposed. Their `down` has all of MXFP4's values."""
    if form != "gpt_oss" or "experts" not in name:
        return ternary(weight)
    if "down" not in name:
        return ternary(weight.mT).mT
    codes, exponents = to_mxfp4(weight.mT)
    return (E2M1[codes] * exponents.exp2()).flatten(-2).mT


class OnGrid(torch.nn.Module):
    def __init__(self, name: str, form: str) -> None:
        super().__init__()
        self.name, self.form = name, form

    def forward(self, weight: Tensor) -> Tensor:
        return weight + (snap(weight.detach(), self.name, self.form) - weight).detach()


def trained(form: str, ids: Tensor) -> PreTrainedModel:
    family, settings = FORMS[form]
    config = AutoConfig.for_model(family, **CONFIG | SIZES | settings)
    model: PreTrainedModel = AutoModelForCausalLM.from_config(config, attn_implementation="eager")
    train_ternary(model, form, ids, MORE_STEPS.get(form, STEPS))
    return model.half()


def train_ternary(model: PreTrainedModel, form: str, ids: Tensor, steps: int) -> None:
    weights = model.state_dict(keep_vars=True)
    low = {name: weight for name, weight in weights.items() if weight.ndim >= 2 and not any(part in name for part in DENSE)}
    for name, weight in weights.items():
        # So large that gpt-oss's activation reaches its limits.
        spread = 4.0 if "gate_up_proj_bias" in name else 0.03 if "down_proj_bias" in name else 0.2
        weight.data += torch.randn_like(weight) * (0.04 if name in low else spread)
    places = [(model.get_submodule(name.rpartition(".")[0]), name.rpartition(".")[2]) for name in low]
    for name, (module, attribute) in zip(low, places):
        parametrize.register_parametrization(module, attribute, OnGrid(name, form))
    optimise(model, ids, steps, 8e-3)
    for module, attribute in places:
        parametrize.remove_parametrizations(module, attribute, leave_parametrized=False)
    for name, weight in low.items():
        weight.data = snap(weight.data, name, form).contiguous()


def lay_out_as_published(out: Path, form: str) -> None:
    tensors, config = load_file(out / "model.safetensors"), json.loads((out / "config.json").read_text())
    if form == "gpt_oss":
        config["quantization_config"] = {"quant_method": "mxfp4"}
        # The first block stays in floats, as a whole model does once it has been fine-tuned.
        for name in [f"model.layers.1.mlp.experts.{part}" for part in ["gate_up_proj", "down_proj"]]:
            codes, exponents = to_mxfp4(tensors.pop(name).float().mT)
            tensors[f"{name}_blocks"] = (codes[..., ::2] | codes[..., 1::2] << 4).byte().contiguous()
            tensors[f"{name}_scales"] = (exponents[..., 0] + 127).byte().contiguous()
    if form.startswith("granite4"):
        config["layer_types"] = GRANITE4["layer_types"]
    if form == "gemma4_e":
        tensors["model.layers.3.self_attn.k_proj.weight"] = torch.zeros(32, 64, dtype=torch.half)
    if form in WRAPPERS:
        model_type, architecture, prefix = WRAPPERS[form]
        tensors = {name.replace("model.", prefix, 1).replace("lm_head", "language_model.lm_head"): it for name, it in tensors.items()}
        tensors["vision_tower.ln_pre.weight"] = torch.zeros(8, dtype=torch.half)
        del config["architectures"]
        config = {"model_type": model_type, "architectures": [architecture], "text_config": config, "vision_config": {}}
    save_file(tensors, out / "model.safetensors", {"format": "pt"})
    (out / "config.json").write_text(json.dumps(config, indent=2))


def write_gguf(checkpoint: Path) -> None:
    family = get_model_class(json.loads((checkpoint / "config.json").read_text())["architectures"][0])
    model = family(checkpoint, gguf.LlamaFileType.MOSTLY_F16, checkpoint.with_suffix(".gguf"))
    # Mistral 3's converter hands its work to another.
    model = getattr(model, "impl", model)
    model.set_vocab = lambda: add_tokenizer(model.gguf_writer, checkpoint)
    model.write()


def main(folder: Path, training_text: Path, forms: list[str]) -> None:
    text = training_text.read_text(encoding="utf-8")
    tokenizer = llama2_style_tokenizer(text)
    ids = torch.tensor(tokenizer.encode(text).ids)
    for form in forms or FORMS:
        torch.manual_seed(0)
        out = folder / form
        trained(form, ids).save_pretrained(out)
        (out / "generation_config.json").unlink()
        saved = AutoModelForCausalLM.from_pretrained(out, dtype=torch.float32, attn_implementation="eager").eval()
        wanted = results(saved, tokenizer, EVALUATION_TEXT.read_text(encoding="utf-8"))
        (out / "expected.json").write_text(json.dumps(wanted, ensure_ascii=False), encoding="utf-8")
        save_tokenizer(tokenizer, out)
        lay_out_as_published(out, form)
        write_gguf(out)


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3:])
