"""Keeps a GGUF model loaded in llama.cpp, and times what each line of standard input asks for.

    python worker.py MODEL.gguf THREADS

`prefill COUNT` times a prompt from an empty cache. `decode COUNT DEPTH` times single tokens after DEPTH
others, which are computed once and kept. Each is answered with a line of tokens per second.
"""

import logging
import sys
import time

import llama_cpp as lc

ROOM = 512


class Sequence:
    """A context that holds `depth` tokens, with room for more."""

    def __init__(self, model: lc.llama_model_p, threads: int, depth: int) -> None:
        options = lc.llama_context_default_params()
        options.n_ctx = options.n_batch = depth + ROOM
        options.n_threads = options.n_threads_batch = threads
        self.context = lc.llama_init_from_model(model, options)
        self.depth = depth
        self.seconds_for(depth or 8)  # Warms up, too.

    def seconds_for(self, count: int) -> float:
        tokens = (lc.llama_token * count)(*range(1, count + 1))
        start = time.perf_counter()
        if lc.llama_decode(self.context, lc.llama_batch_get_one(tokens, count)) != 0:
            raise SystemExit("llama_decode failed")
        lc.llama_synchronize(self.context)
        return time.perf_counter() - start

    def speed(self, batches: int, size: int) -> float:
        lc.llama_memory_seq_rm(lc.llama_get_memory(self.context), 0, self.depth, -1)
        return batches * size / sum(self.seconds_for(size) for _ in range(batches))


def main(path: str, threads: str) -> None:
    logging.getLogger("llama-cpp-python").setLevel(logging.ERROR)
    lc.llama_backend_init()
    model = lc.llama_model_load_from_file(path.encode(), lc.llama_model_default_params())
    if not model:
        raise SystemExit(f"llama.cpp could not load {path}")
    sequences: dict[int, Sequence] = {}
    for line in sys.stdin:
        task, count, *rest = line.split()
        depth = int(rest[0]) if rest else 0
        if depth not in sequences:
            sequences[depth] = Sequence(model, int(threads), depth)
        batches, size = (1, int(count)) if task == "prefill" else (int(count), 1)
        print(sequences[depth].speed(batches, size), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
