"""Write tests/fixtures/quantised and tests/fixtures/adapters, each by the package that defines its format.

    pip install peft compressed-tensors && pip install --no-deps auto-gptq autoawq
    PYTHONPATH=LLAMA_CPP:LLAMA_CPP/gguf-py python make_quantised.py

A quantised checkpoint is `qwen3` with the tensors and the `quantization_config` here in place of its blocks' matrices.
Beside each are PyTorch's logits after `TOKENS`, on the weights that the codes stand for.
"""

import importlib.util
import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gguf
import numpy as np
import torch
from compressed_tensors.compressors import pack_to_int32
from conversion import get_model_class
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file, save_file
from to_gguf import DENSE, add_tokenizer
from torch import Tensor
from transformers import AutoConfig, AutoModelForCausalLM

FIXTURES = Path(__file__).resolve().parent.parent / "fixtures"
TOKENS = [1, 270, 333, 401, 290, 477, 305, 360, 288, 499, 310, 266]
GROUP = 32
# The weights that a matrix's codes stand for, and the tensors that follow its layer's name.
Stored = tuple[Tensor, dict[str, Tensor]]


def load(checkpoint: Path) -> Any:
    return AutoModelForCausalLM.from_pretrained(checkpoint, dtype=torch.float32).eval()


def record(path: Path, model: Any, **more: Any) -> None:
    logits = model(torch.tensor([TOKENS])).logits[0, -1]
    path.write_text(json.dumps({"tokens": TOKENS, "logits": [round(x, 4) for x in logits.tolist()]} | more))


def module(package: str, name: str) -> Any:
    """Without its package's own start-up, which needs an older `transformers`."""
    for root in filter(None, [importlib.util.find_spec(package)]):
        sys.modules.setdefault(package, importlib.util.module_from_spec(root))
    parts = name.split(".")
    for depth in range(1, len(parts)):
        inner = ".".join([package, *parts[:depth]])
        for spec in filter(None, [importlib.util.find_spec(inner)]):
            sys.modules.setdefault(inner, importlib.util.module_from_spec(spec))
    return importlib.import_module(f"{package}.{name}")


def on_grid(weight: Tensor, group_of: Tensor, bits: int, centred: bool, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The rounded weights and their codes, and by row and group the scales and the zeros."""
    groups, top = [weight[:, group_of == group] for group in group_of.unique()], 2**bits - 1
    low, high = (torch.stack([pick(group) for group in groups], 1) for pick in [lambda x: x.amin(1), lambda x: x.amax(1)])
    scales = ((2 * torch.maximum(high, -low) if centred else high - low) / top).to(dtype).float()
    zeros = torch.full_like(scales, 2 ** (bits - 1)) if centred else (-low / scales).round().clamp(1, top)
    codes = (weight / scales[:, group_of] + zeros[:, group_of]).round().clamp(0, top)
    return scales[:, group_of] * (codes - zeros[:, group_of]), codes, scales, zeros


def linear(weight: Tensor) -> torch.nn.Linear:
    layer = torch.nn.Linear(weight.shape[1], weight.shape[0], bias=False)
    layer.weight.data = weight
    return layer


def in_order(weight: Tensor) -> Tensor:
    return torch.arange(weight.shape[1]) // GROUP


def shuffled(weight: Tensor) -> Tensor:
    """Layers that share an input get the same groups."""
    return in_order(weight)[torch.randperm(weight.shape[1], generator=torch.Generator().manual_seed(0))]


def gptq(weight: Tensor, group_of: Tensor, bits: int, centred: bool) -> Stored:
    rounded, _, scales, zeros = on_grid(weight, group_of, bits, centred, torch.float16)
    size = weight.shape[1] // scales.shape[1]
    layer = module("auto_gptq", "nn_modules.qlinear.qlinear_cuda").QuantLinear(bits, size, *weight.shape[::-1], True)
    layer.pack(linear(rounded), scales, zeros, group_of.int())
    return rounded, layer.state_dict() | {"scales": layer.scales.half()}


def awq(weight: Tensor) -> Stored:
    rounded, _, scales, zeros = on_grid(weight, in_order(weight), 4, False, torch.float16)
    packer = module("awq", "modules.linear.gemm").WQLinear_GEMM
    return rounded, packer.from_linear(linear(rounded), 4, GROUP, scales=scales.T.contiguous(), zeros=zeros.T).state_dict()


def compressed(weight: Tensor) -> Stored:
    rounded, codes, scales, zeros = on_grid(weight, in_order(weight), 4, False, torch.bfloat16)
    return rounded, {
        "weight_packed": pack_to_int32((codes - 8).to(torch.int8), 4),
        "weight_zero_point": pack_to_int32((zeros - 8).to(torch.int8), 4, packed_dim=0),
        "weight_scale": scales.bfloat16(),
        "weight_shape": torch.tensor(weight.shape),
    }


def fp8(weight: Tensor, block: tuple[int, int], name: str) -> Stored:
    scales = torch.nn.functional.max_pool2d(weight.abs()[None], block, ceil_mode=True)[0] / 448
    each = scales.repeat_interleave(block[0], 0).repeat_interleave(block[1], 1)[: weight.shape[0], : weight.shape[1]]
    values = (weight / each).to(torch.float8_e4m3fn)
    return values.float() * each, {"weight": values, name: scales, "input_scale": torch.ones(1)}


def trained_for_q4_0(weight: Tensor) -> Stored:
    rounded = on_grid(weight, in_order(weight), 4, True, torch.bfloat16)[0]
    return rounded, {"weight": rounded.bfloat16()}


def checkpoint(name: str, store: Callable[[Tensor], Stored], **settings: Any) -> None:
    model, tensors = load(FIXTURES / "qwen3"), {}
    for layer, found in model.named_modules():
        if layer.endswith("_proj"):
            found.weight.data, own = store(found.weight.data)
            tensors |= {f"{layer}.{end}": tensor.contiguous() for end, tensor in own.items()}
    save_file(tensors, FIXTURES / f"quantised/{name}.safetensors")
    record(FIXTURES / f"quantised/{name}.json", model, quantization_config=settings or None)


def checkpoints() -> None:
    checkpoint("gptq", lambda weight: gptq(weight, shuffled(weight), 4, False), quant_method="gptq", bits=4, desc_act=True)
    checkpoint("gptq-centred", lambda weight: gptq(weight, in_order(weight) * 0, 4, True), quant_method="gptq", bits=4, group_size=-1)
    checkpoint("awq", awq, quant_method="awq", bits=4, version="gemm")
    group = {"group_0": {"weights": {"num_bits": 4, "type": "int", "symmetric": False}}}
    checkpoint("compressed", compressed, quant_method="compressed-tensors", format="pack-quantized", config_groups=group)
    checkpoint("fp8", lambda weight: fp8(weight, (40, 48), "weight_scale_inv"), quant_method="fp8", weight_block_size=[40, 48])
    checkpoint("fp8-rows", lambda weight: fp8(weight, (1, weight.shape[1]), "weight_scale"), quant_method="fbgemm_fp8")
    checkpoint("qat", trained_for_q4_0)


def mixed_gguf(scratch: Path) -> None:
    """Qwen3.5 with experts, whose converter moves columns. Its matrices take turns among the types that `gguf` can make."""
    source = shutil.copytree(FIXTURES / "qwen/qwen3_5_moe", scratch / "mixed")
    kinds = [gguf.GGMLQuantizationType[name] for name in ["Q4_0", "Q5_1", "Q8_0", "Q4_1", "Q5_0", "MXFP4"]]
    tensors, chosen = load_file(source / "model.safetensors"), {}
    model = get_model_class("Qwen3_5MoeForConditionalGeneration")
    model.no_mtp = True

    def write(out: Path, change: Callable[[str, Any], tuple[Any, Any]]) -> None:
        converter = model(source, gguf.LlamaFileType.ALL_F32, out)
        writer, add_plain = converter.gguf_writer, converter.gguf_writer.add_tensor
        converter.set_vocab = lambda: add_tokenizer(writer, source)

        def add_tensor(name: str, tensor: Any, raw_dtype: Any) -> None:
            if len(tensor.shape) > 1 and not any(part in name for part in DENSE):
                tensor, raw_dtype = change(name, np.asarray(gguf.LazyNumpyTensor.to_eager(tensor)))
            add_plain(name, tensor, raw_dtype=raw_dtype)

        writer.add_tensor = add_tensor
        converter.write()

    # Noise takes the weights off their ternary grid. Numbering them shows where the converter puts each.
    matrices = [name for name, tensor in tensors.items() if tensor.dim() > 1 and tensor.shape[-1] == 128 and "norm" not in name]
    weights = torch.cat([tensors[name].float().flatten() for name in matrices])
    weights += 0.003 * torch.randn(len(weights))

    def save(values: Tensor) -> None:
        parts = values.split([tensors[name].numel() for name in matrices])
        own = {name: part.reshape(tensors[name].shape).clone() for name, part in zip(matrices, parts, strict=True)}
        save_file(tensors | own, source / "model.safetensors")

    def round_in_place(name: str, numbers: Any) -> tuple[Any, Any]:
        kind, places = kinds[len(chosen) % len(kinds)], torch.tensor(numbers).long()
        chosen[name] = gguf.quantize(weights[places].numpy(), kind), kind
        weights[places] = torch.tensor(gguf.dequantize(*chosen[name]))
        return chosen[name]

    save(torch.arange(len(weights)).float())
    write(scratch / "numbered.gguf", round_in_place)
    save(weights)
    write(FIXTURES / "quantised/mixed.gguf", lambda name, _: chosen[name])
    reference = AutoModelForCausalLM.from_pretrained(source, config=AutoConfig.from_pretrained(source).text_config, dtype=torch.float32)
    record(FIXTURES / "quantised/mixed.json", reference.eval())


def adapter(base: str, **settings: Any) -> None:
    out, model = FIXTURES / "adapters" / base, get_peft_model(load(FIXTURES / base), LoraConfig(r=4, lora_alpha=6, **settings))
    for parameter in model.parameters():
        parameter.data += 0.04 * torch.randn_like(parameter) * parameter.requires_grad
    model.peft_config["default"].base_model_name_or_path = base
    model.save_pretrained(out, save_embedding_layers=False)
    (out / "README.md").unlink()
    record(out / "expected.json", model.eval())


def adapters() -> None:
    adapter("llama3", target_modules=["q_proj", "k_proj", "o_proj", "down_proj", "embed_tokens"])
    converter = Path(gguf.__file__).parents[2] / "convert_lora_to_gguf.py"
    arguments = [FIXTURES / "adapters/llama3", "--base", FIXTURES / "llama3", "--outfile", FIXTURES / "adapters/llama3.gguf"]
    subprocess.run([sys.executable, converter, *arguments], check=True)
    patterns = {"rank_pattern": {"c_fc": 2}, "alpha_pattern": {"h.1.attn.c_attn": 12}}
    adapter("gpt2", target_modules=["c_attn", "c_fc"], fan_in_fan_out=True, use_rslora=True, bias="lora_only", **patterns)


if __name__ == "__main__":
    torch.manual_seed(0)
    torch.set_grad_enabled(False)
    (FIXTURES / "quantised").mkdir(exist_ok=True)
    checkpoints()
    with tempfile.TemporaryDirectory() as folder:
        mixed_gguf(Path(folder))
    adapters()
