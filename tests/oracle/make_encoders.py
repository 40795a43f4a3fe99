"""Write a small encoder of each form with random weights, its GGUF file, and what `sentence-transformers` gets from it.

    PYTHONPATH=LLAMA_CPP:LLAMA_CPP/gguf-py python make_encoders.py OUT_DIR

Weights are large enough for attention and the activations to be far from linear. Norms and biases are random too, and the
window is shorter than most texts. The GGUF files come from llama.cpp's converter.
"""

import io
import json
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import gguf
import sentencepiece
import torch
import transformers
from conversion import get_model_class
from sentence_transformers import CrossEncoder, SentenceTransformer
from sentence_transformers.sentence_transformer.modules import Dense, Normalize, Pooling, Transformer
from sentencepiece import sentencepiece_model_pb2
from to_gguf import add_tokenizer
from tokenizers import BertWordPieceTokenizer, Tokenizer, processors

ROOT = Path(__file__).resolve().parents[2]
CORPUS = (ROOT / "fairyfuse-core/src/convert/calibrate/sample.txt").read_text(encoding="utf-8").split("\n")
MOST_TOKENS = 150
QUERY = "How do plants make sugar?"
# The last is longer than any of the models takes.
TEXTS = ["Hi", "Plants turn light into SUGAR, don't they?", "naïve café in 東京, for 3.50", " ".join(CORPUS[:2]), " ".join(CORPUS[:12])]
SIZES = {"hidden_size": 32, "intermediate_size": 72, "num_hidden_layers": 2, "num_attention_heads": 2, "max_position_embeddings": 160}
DECODER = {"num_key_value_heads": 1, "head_dim": 16}
# What llama.cpp's converter asks of Nomic's config, whose authors have keys of their own.
NOMIC = {
    "activation_function": "swiglu", "causal": False, "qkv_proj_bias": False, "mlp_fc1_bias": False, "mlp_fc2_bias": False,
    "prenorm": False, "rotary_emb_fraction": 1.0, "rotary_emb_interleaved": False, "rotary_emb_scale_base": None, "n_positions": 8192,
}  # fmt: skip
# A GGUF file records neither the scale of attention nor which layers slide, so both are as in the published model.
GEMMA = {"use_bidirectional_attention": True, "sliding_window": 24, "query_pre_attn_scalar": 16, "num_hidden_layers": 6}
# By form: its class, its settings, its pooling, and the width and activation of each dense layer.
FORMS: dict[str, tuple[str, dict[str, Any], str | None, list[tuple[int, Any]]]] = {
    "bert": ("BertModel", {}, "mean", []),
    "bert-dense": ("BertModel", {}, "max", [(20, torch.nn.Tanh())]),
    "xlm-roberta": ("XLMRobertaModel", {"type_vocab_size": 1}, "cls", []),
    "nomic": ("NomicBertModel", NOMIC, "mean", []),
    "qwen3": ("Qwen3Model", DECODER, "lasttoken", []),
    "gemma": ("Gemma3TextModel", DECODER | GEMMA, "mean", [(48, torch.nn.Identity()), (32, torch.nn.Identity())]),
    "bert-ranker": ("BertForSequenceClassification", {"num_labels": 1}, None, []),
    "xlm-ranker": ("XLMRobertaForSequenceClassification", {"num_labels": 1, "type_vocab_size": 1}, None, []),
}


def word_piece() -> Any:
    trained = BertWordPieceTokenizer()
    trained.train_from_iterator(CORPUS, vocab_size=300, show_progress=False)
    return transformers.BertTokenizer(vocab=trained.get_vocab())


def unigram(folder: Path) -> Any:
    """The converter wants SentencePiece's own file, so that goes into `folder`."""
    (folder / "rules.tsv").write_text("EF\t69\n")
    model = io.BytesIO()
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(CORPUS), model_writer=model, vocab_size=300, normalization_rule_tsv=str(folder / "rules.tsv"), minloglevel=2
    )
    (folder / "sentencepiece.bpe.model").write_bytes(model.getvalue())
    proto = sentencepiece_model_pb2.ModelProto.FromString(model.getvalue())
    pieces = [(piece.piece, piece.score) for piece in proto.pieces[3:]]
    vocabulary = [(name, 0.0) for name in ["<s>", "<pad>", "</s>", "<unk>"]] + pieces + [("<mask>", 0.0)]
    return transformers.XLMRobertaTokenizer(vocab=vocabulary, _spm_precompiled_charsmap=proto.normalizer_spec.precompiled_charsmap)


def byte_pairs() -> Any:
    tokenizer = Tokenizer.from_file(str(ROOT / "tests/fixtures/tiny-fairy2i/tokenizer.json"))
    tokenizer.post_processor = processors.TemplateProcessing("<s> $A </s>", special_tokens=[("<s>", 1), ("</s>", 2)])
    return transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer, bos_token="<s>", eos_token="</s>", pad_token="<unk>")


def randomise(model: torch.nn.Module) -> None:
    """To values that F16 holds."""
    for name, weight in model.named_parameters():
        spread = 0.2 if weight.dim() == 1 else 0.5 if "embed" in name else 1.3 * weight.shape[1] ** -0.5
        weight.data = ((weight.data if weight.dim() == 1 else 0) + spread * torch.randn_like(weight)).half().float()


def write_gguf(checkpoint: Path, out: Path, name: str) -> None:
    family = get_model_class(name.replace("Qwen3Model", "Qwen3ForCausalLM"))
    family.get_vocab_base_pre = lambda *_: "default"
    model = family(checkpoint, gguf.LlamaFileType.MOSTLY_F16, out, sentence_transformers_dense_modules=True)
    if "Qwen" in name or "Gemma" in name:
        model.set_vocab = lambda: (add_tokenizer(model.gguf_writer, checkpoint), model.gguf_writer.add_add_eos_token(True))
    model.write()


def make(form: str, out: Path, scratch: Path) -> None:
    name, settings, pooling, dense = FORMS[form]
    torch.manual_seed(len(form))
    tokenizer = unigram(scratch) if "XLM" in name else word_piece() if "Bert" in name else byte_pairs()
    tokenizer.model_max_length = MOST_TOKENS
    network = getattr(transformers, name)
    model = network(network.config_class(vocab_size=len(tokenizer), pad_token_id=tokenizer.pad_token_id, **SIZES | settings))
    randomise(model)
    model.half().save_pretrained(scratch)
    tokenizer.save_pretrained(scratch)

    floats = {"dtype": torch.float32}
    if pooling is None:
        ranker = CrossEncoder(str(scratch), activation_fn=torch.nn.Identity(), model_kwargs=floats)
        results = {"query": QUERY, "scores": ranker.predict([(QUERY, text) for text in TEXTS]).tolist()}
    else:
        widths = [32] + [width for width, _ in dense]
        layers = [Dense(widths[at], width, bias=form != "gemma", activation_function=after) for at, (width, after) in enumerate(dense)]
        for layer in layers:
            randomise(layer)
        modules = [Transformer(str(scratch), model_kwargs=floats), Pooling(32, pooling), *layers]
        encoder = SentenceTransformer(modules=modules + ([] if form == "bert-dense" else [Normalize()]), prompts={"query": "query: "})
        results = {"embeddings": encoder.encode(TEXTS).tolist(), "as_query": encoder.encode(TEXTS[1], prompt_name="query").tolist()}
        encoder.save(str(scratch / "saved"), create_model_card=False)
        # The transformer's own files are there already, in F16.
        shutil.copytree(scratch / "saved", scratch, dirs_exist_ok=True, copy_function=lambda a, b: Path(b).exists() or shutil.copy(a, b))
    # BERT's classifier needs a layer that the converter drops, and only EmbeddingGemma's dense layers are converted.
    if form not in ["bert-ranker", "bert-dense"]:
        write_gguf(scratch, out / f"{form}.gguf", name)
    shutil.copytree(scratch, out / form, dirs_exist_ok=True, ignore=shutil.ignore_patterns("saved", "*.tsv", "*.model"))
    (out / form / "tokenizer.json").write_text(json.dumps(json.loads((scratch / "tokenizer.json").read_text())))
    lengths = [len(tokenizer(*([text] if pooling else [QUERY, text]))["input_ids"]) for text in TEXTS]
    (out / form / "expected.json").write_text(json.dumps({"texts": TEXTS, "lengths": lengths, **results}))


if __name__ == "__main__":
    for each in FORMS:
        with tempfile.TemporaryDirectory() as temporary:
            (Path(temporary) / each).mkdir()
            make(each, Path(sys.argv[1]), Path(temporary) / each)
