"""Embeds the lines of a file with another engine, whenever a line on standard input asks for it.

    python embeddings.py MODEL THREADS sentence-transformers|onnx|llama.cpp FILE BATCH

Each answer is a line of JSON, as that of `fairyfuse embed --json`. `scores` is the engine for a cross-encoder, whose query
is the file's first line. The time covers tokenising, and not loading. BATCH counts texts, but for llama.cpp tokens.
"""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

Embed = Callable[[list[str]], Any]


def with_sentence_transformers(name: str, threads: int, batch: int) -> Embed:
    import torch
    from sentence_transformers import SentenceTransformer

    torch.set_num_threads(threads)
    model = SentenceTransformer(name, device="cpu")
    return lambda texts: model.encode(texts, batch_size=batch)


def with_cross_encoder(name: str, threads: int, batch: int) -> Embed:
    import torch
    from sentence_transformers import CrossEncoder

    torch.set_num_threads(threads)
    model = CrossEncoder(name, device="cpu", activation_fn=torch.nn.Identity())
    return lambda texts: model.predict([(texts[0], text) for text in texts], batch_size=batch)


def with_llama_cpp(path: str, threads: int, batch: int) -> Embed:
    from llama_cpp import Llama

    model = Llama(path, embedding=True, n_ctx=batch, n_batch=batch, n_ubatch=batch, n_threads_batch=threads, verbose=False)
    return lambda texts: model.embed(texts)


def with_onnx(name: str, threads: int, batch: int) -> Embed:
    """`name` is a hub id, a colon and a file. The model is pooled by its mean, and texts of like length go together."""
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    repository, file = name.split(":")
    tokenizer = Tokenizer.from_file(hf_hub_download(repository, "tokenizer.json"))
    tokenizer.no_truncation()
    tokenizer.enable_padding()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    session = onnxruntime.InferenceSession(hf_hub_download(repository, file), options)

    def embed(texts: list[str]) -> Any:
        order = np.argsort([len(text) for text in texts])
        vectors = []
        for first in range(0, len(texts), batch):
            encoded = tokenizer.encode_batch([texts[at] for at in order[first : first + batch]])
            ids, mask = np.array([it.ids for it in encoded]), np.array([it.attention_mask for it in encoded])
            states = session.run(None, {"input_ids": ids, "attention_mask": mask, "token_type_ids": 0 * ids})[0]
            vectors.append((states * mask[..., None]).sum(1))
        return np.vstack(vectors)[np.argsort(order)]

    return embed


def main(model: str, threads: str, engine: str, file: str, batch: str) -> None:
    engines = {
        "sentence-transformers": with_sentence_transformers,
        "scores": with_cross_encoder,
        "llama.cpp": with_llama_cpp,
        "onnx": with_onnx,
    }
    embed = engines[engine](model, int(threads), int(batch))
    texts = Path(file).read_text(encoding="utf-8").splitlines()
    embed(texts[:16])
    for _ in sys.stdin:
        start = time.perf_counter()
        results = embed(texts)
        seconds = time.perf_counter() - start
        key = "scores" if engine == "scores" else "embeddings"
        print(json.dumps({key: np.asarray(results).tolist(), "seconds": seconds}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
