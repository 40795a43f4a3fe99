#!/usr/bin/env bash
# Installs llama.cpp's Python package in DIR, compiled for this CPU, and writes two models of LLaMA-2-7B's
# shapes and random weights for it to time. Safe to run again. Takes 6 GB of disk.
#
#   setup.sh DIR
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
mkdir -p "${1:?usage: setup.sh DIR}"
cd "$1"

if ! venv/bin/python -c 'import gguf, llama_cpp' 2>/dev/null; then
  python3 -m venv venv
  CMAKE_ARGS='-DGGML_NATIVE=ON -DLLAVA_BUILD=OFF' \
    venv/bin/pip install -q --no-binary llama-cpp-python llama-cpp-python==0.3.36 gguf
fi

for mix in Q4_K_M TQ2_0; do
  [[ -f $mix.gguf ]] && continue
  venv/bin/python "$here/random_gguf.py" "$mix" partial.gguf
  mv partial.gguf "$mix.gguf"
done
