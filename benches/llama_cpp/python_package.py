"""The Python package's speed of decoding, against the command's and `llama-cpp-python`'s. They take turns.

    python python_package.py MODEL BINARY GGUF_FILE [THREADS] [ROUNDS]

`llama-cpp-python` has no switch for repacking, so it runs as it comes. The time is from the first token to the last.
"""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from itertools import islice

from llama_cpp import Llama

import fairyfuse

PROMPT = "The history of the city begins"
TOKENS = 64


def speed(steps: Iterable[object]) -> float:
    times = [time.perf_counter() for _ in islice(steps, TOKENS)]
    return (len(times) - 1) / (times[-1] - times[0])


def spread(values: list[float], digits: int) -> str:
    return f"{statistics.median(values):.{digits}f} ({min(values):.{digits}f}–{max(values):.{digits}f})"


def main(name: str, binary: str, gguf: str, threads: str = "2", rounds: str = "11") -> None:
    model = fairyfuse.Model(name, threads=int(threads))
    peer = Llama(gguf, n_threads=int(threads), n_threads_batch=int(threads), verbose=False)
    line = [binary, "generate", "-m", name, PROMPT, "-n", str(TOKENS), "--temperature", "0", "--threads", threads, "--json"]

    def command() -> float:
        result = json.loads(subprocess.run(line, check=True, capture_output=True, stdin=subprocess.DEVNULL).stdout)
        return float(result["decode_tokens_per_second"])

    contenders: dict[str, Callable[[], float]] = {
        "`Model.stream`": lambda: speed(model.stream(PROMPT, max_tokens=TOKENS, temperature=0)),
        "the command": command,
        "`llama-cpp-python`": lambda: speed(peer.generate(peer.tokenize(PROMPT.encode()), temp=0)),
    }
    # The first round warms the caches.
    speeds = [[measure() for measure in contenders.values()] for _ in range(1 + int(rounds))][1:]
    print("| Engine | Tokens/s | The package is faster by |\n| --- | --- | --- |")
    for at, contender in enumerate(contenders):
        ratio = spread([row[0] / row[at] for row in speeds], 2) if at else ""
        print(f"| {contender} | {spread([row[at] for row in speeds], 1)} | {ratio} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
