"""Write small ternary checkpoints that draft from a model's hidden states, their GGUF files, and the drafts to expect.

    PYTHONPATH=LLAMA_CPP:LLAMA_CPP/gguf-py python make_drafting.py OUT_DIR TRAINING_TEXT head LLAMA_SPECULATIVE_SIMPLE
    PYTHONPATH=LLAMA_CPP:LLAMA_CPP/gguf-py python make_drafting.py OUT_DIR TRAINING_TEXT assistant GEMMA4_CHECKPOINT

`head` is a Qwen3.5 with its drafting head, whose drafts are those of llama.cpp's example program. `assistant` is for a
checkpoint of `make_families.py`, and its drafts are those of `transformers`. Each learns to agree with its model.
A draft comes with its share of the probability of the ten likeliest tokens.
"""

import json
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from make_families import GLOBAL, LOCAL, SIZES, train_ternary, write_gguf
from make_fixture import CONFIG, EVALUATION_TEXT, PROMPTS, llama2_style_tokenizer, results, save_tokenizer
from safetensors.torch import load_file, save_file
from tokenizers import Tokenizer
from torch import Tensor
from transformers import (
    AutoConfig,
    AutoModel,
    AutoModelForCausalLM,
    Gemma4AssistantConfig,
    Gemma4AssistantForCausalLM,
    PreTrainedModel,
)
from transformers.models.qwen3_5.modeling_qwen3_5 import Qwen3_5RMSNorm

QWEN: dict[str, Any] = CONFIG | SIZES | {
    "head_dim": 32, "linear_num_key_heads": 1, "linear_num_value_heads": 2, "linear_key_head_dim": 32, "linear_value_head_dim": 32,
    "layer_types": ["linear_attention", GLOBAL], "full_attention_interval": 2,
}  # fmt: skip
DRAFTS, REPLY, STEPS = 3, 100, 200


def disagreement(guessed: Tensor, wanted: Tensor) -> Tensor:
    """The model's logits are sharpened, since only its likeliest token counts."""
    return torch.nn.functional.cross_entropy(guessed.flatten(0, -2), (3 * wanted).softmax(-1).flatten(0, -2))


class Head(torch.nn.Module):
    """Its parts have the names of a published checkpoint's, but for `block`."""

    def __init__(self, model: PreTrainedModel) -> None:
        super().__init__()
        width = model.config.hidden_size
        self.frozen = SimpleNamespace(model=model.requires_grad_(False))
        self.pre_fc_norm_embedding, self.pre_fc_norm_hidden = Qwen3_5RMSNorm(width), Qwen3_5RMSNorm(width)
        self.fc = torch.nn.Linear(2 * width, width, bias=False)
        self.block = AutoModel.from_config(AutoConfig.for_model("qwen3_5_text", **QWEN | {"num_hidden_layers": 1, "layer_types": [GLOBAL]}))
        del self.block.embed_tokens

    def forward(self, ids: Tensor, labels: Tensor) -> SimpleNamespace:
        model = self.frozen.model
        states = model.model(ids).last_hidden_state
        wanted, embedded, losses = model.lm_head(states), self.pre_fc_norm_embedding(model.model.embed_tokens(ids)), []
        for _ in range(2):
            before = self.pre_fc_norm_hidden(torch.nn.functional.pad(states, (0, 0, 1, -1)))
            states = self.block(inputs_embeds=self.fc(torch.cat([embedded, before], -1))).last_hidden_state
            losses.append(disagreement(model.lm_head(states), wanted))
        return SimpleNamespace(loss=sum(losses))


def drafts_of_llama_cpp(program: str, file: Path, tokenizer: Tokenizer, prompt: str, temperature: float) -> dict[str, object]:
    """Read from its log, which has each guess, how many of them were right, and the token that followed those."""
    flags = f"--spec-type draft-mtp --spec-draft-n-max {DRAFTS} --spec-draft-p-min 0 --no-spec-draft-backend-sampling --seed 1 -c 256 -t 1 -v"
    command = [program, "-m", str(file), "-p", prompt, "-n", str(REPLY), "--temp", str(temperature), *flags.split()]
    log = subprocess.run(command, capture_output=True, text=True, errors="replace", check=True).stderr
    tokens, rounds = tokenizer.encode(prompt).ids, []
    parts = re.split(r"accepted (\d+)/\d+ draft tokens, the last target token is: \((\d+)\)", log)
    for lines, right, last in zip(parts[::3], parts[1::3], parts[2::3]):
        guesses = re.findall(r"draft candidate +0, pos +\d+: +(\d+) \( *([\d.]+)\)", lines)
        drafts = [int(token) for token, _ in guesses]
        rounds.append({"after": len(tokens), "drafts": drafts, "shares": [float(share) for _, share in guesses]})
        tokens += [*drafts[: int(right)], int(last)]
    return {"is_greedy": temperature == 0, "tokens": tokens, "rounds": rounds}


def make_head(out: Path, tokenizer: Tokenizer, ids: Tensor, program: str) -> list[dict[str, object]]:
    model = AutoModelForCausalLM.from_config(AutoConfig.for_model("qwen3_5_text", **QWEN, mtp_num_hidden_layers=1))
    train_ternary(model, "qwen3_5", ids, 4 * STEPS)
    head = Head(model.half().float())
    train_ternary(head, "qwen3_5", ids, 2 * STEPS)
    wanted = results(model.eval(), tokenizer, EVALUATION_TEXT.read_text(encoding="utf-8"))
    model.half().save_pretrained(out)
    (out / "expected.json").write_text(json.dumps(wanted, ensure_ascii=False), encoding="utf-8")
    own = {f"mtp.{name.removeprefix('block.')}": tensor.half() for name, tensor in head.state_dict().items()}
    save_file(load_file(out / "model.safetensors") | own, out / "model.safetensors", {"format": "pt"})
    finish(out, tokenizer)
    cases = [(prompt, temperature) for prompt in PROMPTS[:2] for temperature in [0.0, 0.8]]
    return [drafts_of_llama_cpp(program, out.with_suffix(".gguf"), tokenizer, *case) for case in cases]


class Assistant(torch.nn.Module):
    def __init__(self, model: PreTrainedModel, settings: dict[str, Any]) -> None:
        super().__init__()
        self.frozen = SimpleNamespace(model=model.requires_grad_(False))
        own = settings | {
            "hidden_size": 32, "num_attention_heads": 2, "num_hidden_layers": 2, "layer_types": [LOCAL, GLOBAL], "num_kv_shared_layers": 2,
            "per_layer_config": {"1": {"head_dim": 32}}, "hidden_size_per_layer_input": 0, "vocab_size_per_layer_input": 0,
            "use_double_wide_mlp": False, "final_logit_softcapping": None, "dtype": "float32",
        }  # fmt: skip
        self.own = Gemma4AssistantForCausalLM(Gemma4AssistantConfig(text_config=own, backbone_hidden_size=model.config.hidden_size))

    def guesses(self, known: Tensor, following: Tensor | None) -> Tensor:
        """The logits of each guess after the `known` tokens. It goes on with the `following` ones, or else with its own."""
        model, token, logits = self.frozen.model, known[:, -1:], []
        seen = model.model(known[:, :-1], return_shared_kv_states=True)
        state, position = seen.last_hidden_state[:, -1:], torch.tensor([[known.shape[1] - 1]])
        lent = dict(seen.shared_kv_states) | {LOCAL: [it[:, :, -model.config.sliding_window :] for it in seen.shared_kv_states[LOCAL]]}
        for at in range(DRAFTS):
            step = self.own(inputs_embeds=torch.cat([model.model.embed_tokens(token), state], -1), position_ids=position, shared_kv_states=lent)
            state, token = step.last_hidden_state, step.logits.argmax(-1) if following is None else following[:, at : at + 1]
            logits.append(step.logits)
        return torch.cat(logits, 1)

    def forward(self, ids: Tensor, labels: Tensor) -> SimpleNamespace:
        ids = ids.view(-1, 16)
        wanted = self.frozen.model(ids).logits[:, -DRAFTS - 1 : -1]
        return SimpleNamespace(loss=disagreement(self.guesses(ids[:, :-DRAFTS], ids[:, -DRAFTS:]), wanted))


def make_assistant(out: Path, tokenizer: Tokenizer, ids: Tensor, checkpoint: str) -> list[dict[str, object]]:
    settings = json.loads(Path(checkpoint, "config.json").read_text())["text_config"]
    model = AutoModelForCausalLM.from_config(AutoConfig.for_model(**settings), attn_implementation="eager").float().eval()
    stored = load_file(Path(checkpoint, "model.safetensors"))
    model.model.load_state_dict({name: stored[f"model.language_model.{name}"] for name in model.model.state_dict()})
    assistant = Assistant(model, settings)
    train_ternary(assistant, "gemma4", ids, STEPS)
    assistant.own.half().save_pretrained(out)
    finish(out, tokenizer)
    tokens = tokenizer.encode(EVALUATION_TEXT.read_text(encoding="utf-8")).ids[:REPLY]
    guesses = {after: assistant.float().eval().guesses(torch.tensor([tokens[:after]]), None)[0] for after in range(2, REPLY, 2)}
    shares = {after: [round(share, 3) for share in logits.topk(10).values.softmax(-1)[:, 0].tolist()] for after, logits in guesses.items()}
    rounds = [{"after": after, "drafts": logits.argmax(-1).tolist(), "shares": shares[after]} for after, logits in guesses.items()]
    return [{"is_greedy": False, "tokens": tokens, "rounds": rounds}]


def finish(out: Path, tokenizer: Tokenizer) -> None:
    (out / "generation_config.json").unlink()
    save_tokenizer(tokenizer, out)
    write_gguf(out)


def main(out: Path, training_text: Path, kind: str, other: str) -> None:
    torch.manual_seed(0)
    text = training_text.read_text(encoding="utf-8")
    tokenizer = llama2_style_tokenizer(text)
    make = {"head": make_head, "assistant": make_assistant}[kind]
    (out / "drafts.json").write_text(json.dumps(make(out, tokenizer, torch.tensor(tokenizer.encode(text).ids), other)))


if __name__ == "__main__":
    main(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3], sys.argv[4])
