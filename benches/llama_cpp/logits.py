"""Writes llama.cpp's logits for every token of a window to standard output, as F32.

    python logits.py MODEL.gguf THREADS < IDS
"""

import sys

import numpy as np
from llama_cpp import Llama


def main(path: str, threads: str) -> None:
    tokens = [int(token) for token in sys.stdin.read().split()]
    model = Llama(path, n_ctx=512, n_batch=512, n_threads_batch=int(threads), logits_all=True, verbose=False)
    model.eval(tokens)
    sys.stdout.buffer.write(np.asarray(model.scores[: len(tokens)], "<f4").tobytes())


if __name__ == "__main__":
    main(*sys.argv[1:])
