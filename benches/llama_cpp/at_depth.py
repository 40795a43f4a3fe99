"""Times llama.cpp deep in a context, without the minutes that it takes to get there.

    python at_depth.py MODEL.gguf THREADS DEPTH REPACK FLASH_ATTENTION CACHE_TYPE

The keys and values up to DEPTH are zeros. For each line `POSITION PASSES TOKENS` of standard input, it goes back to that
position, runs so many passes of so many tokens, and prints the tokens per second.
"""

import ctypes
import sys
import time

import llama_cpp as llama

CACHE_TYPES = {"f16": llama.GGML_TYPE_F16, "q8_0": llama.GGML_TYPE_Q8_0}
BATCH = 512


def run(context: object, tokens: int) -> None:
    ids = (llama.llama_token * tokens)(*range(100, 100 + tokens))
    if llama.llama_decode(context, llama.llama_batch_get_one(ids, tokens)) != 0:
        sys.exit("a pass failed")
    llama.llama_synchronize(context)


def main(path: str, threads: str, depth_text: str, repack: str, flash: str, cache_type: str) -> None:
    depth = int(depth_text)
    llama.llama_backend_init()
    loading = llama.llama_model_default_params()
    loading.use_extra_bufts = repack == "1"
    model = llama.llama_model_load_from_file(path.encode(), loading)
    settings = llama.llama_context_default_params()
    settings.n_ctx = depth + BATCH
    settings.n_threads = settings.n_threads_batch = int(threads)
    settings.flash_attn_type = int(flash)
    settings.type_k = settings.type_v = CACHE_TYPES[cache_type]
    context = llama.llama_init_from_model(model, settings)

    # This callback ends each pass after its first operation. The pass has taken its cells by then.
    settings.cb_eval = llama.ggml_backend_sched_eval_callback(lambda _tensor, is_asking, _data: is_asking)
    skipping = llama.llama_init_from_model(model, settings)
    for first in range(0, depth, BATCH):
        run(skipping, min(BATCH, depth - first))
    size = llama.llama_state_seq_get_size(skipping, 0)
    state = (ctypes.c_uint8 * size)()
    llama.llama_state_seq_get_data(skipping, state, size, 0)
    llama.llama_free(skipping)
    if llama.llama_state_seq_set_data(context, state, size, 0) != size:
        sys.exit("the cache could not be filled")
    del state

    memory = llama.llama_get_memory(context)
    run(context, 16)
    for line in sys.stdin:
        position, passes, tokens = map(int, line.split())
        llama.llama_memory_seq_rm(memory, 0, position, -1)
        if llama.llama_memory_seq_pos_max(memory, 0) != position - 1:
            sys.exit("the cache does not reach that position")
        start = time.perf_counter()
        for _ in range(passes):
            run(context, tokens)
        print(passes * tokens / (time.perf_counter() - start), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
