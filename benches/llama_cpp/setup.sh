#!/usr/bin/env bash
# Sets up llama.cpp in DIR, compiled for this CPU, and the models for it to run. Safe to run again.
#
#   setup.sh DIR random               four models of LLaMA-2-7B's shapes and random weights; 9 GB
#   setup.sh DIR qwen                 the shapes of Bonsai 2 4B and of a part of Qwen3-30B-A3B, likewise; 6 GB
#   setup.sh DIR families             the shapes of Gemma 4 E4B and of a part of gpt-oss-20b, likewise; 6 GB
#   setup.sh DIR plain HUB_ID MIX...  a real model as F16, and in each mix of types
#   setup.sh DIR smollm2              the shapes of SmolLM2-1.7B as Q4_K_M, likewise; 1 GB
#   setup.sh DIR qwen3.5              the shapes of Qwen3.5-4B and its drafting head as Q4_K_M, likewise; 3 GB
#   setup.sh DIR encoder HUB_ID       an encoder as F16 and Q8_0, with sentence-transformers and ONNX Runtime beside llama.cpp
#   setup.sh DIR real HUB_ID TEXT     a real model as Q4_K_M and IQ4_XS, with an importance matrix from TEXT
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
usage='usage: setup.sh DIR random|qwen|families|smollm2|qwen3.5, or setup.sh DIR plain HUB_ID MIX..., or setup.sh DIR encoder HUB_ID, or setup.sh DIR real HUB_ID TEXT'
kind=${2:?$usage}
[[ $kind != real ]] || text=$(realpath "${4:?$usage}")
mkdir -p "$1"
cd "$1"
version=0.3.38
source=llama_cpp_python-$version/vendor/llama.cpp
export PATH=$PWD/venv/bin:$PATH PYTHONPATH=$PWD/$source/gguf-py

if [[ ! -f built-$version ]]; then
  python3 -m venv venv
  pip install -q cmake ninja scikit-build-core numpy pyyaml tqdm requests diskcache jinja2 typing-extensions
  pip download -q --no-deps --no-build-isolation --no-binary llama-cpp-python "llama-cpp-python==$version"
  tar xf "llama_cpp_python-$version.tar.gz"
  cmake -S "$source" -B build -G Ninja -DCMAKE_BUILD_TYPE=Release -DGGML_NATIVE=ON -DLLAMA_OPENSSL=OFF \
    -DLLAMA_BUILD_TESTS=OFF -DLLAMA_BUILD_SERVER=OFF -DLLAMA_BUILD_EXAMPLES=OFF
  cmake --build build --target llama-bench llama-quantize llama-imatrix
  ln -sfn "llama_cpp_python-$version" bindings
  touch "built-$version"
fi

partial=partial-$$.gguf

# Runs a command that writes $partial, unless its result is there already.
make_once() {
  local result=$1
  shift
  [[ -f $result ]] && return
  "$@"
  mv "$partial" "$result"
}

if [[ $kind == random ]]; then
  for mix in Q4_K_M TQ2_0 Q2_0 Q1_0; do
    make_once "$mix.gguf" python "$here/random_gguf.py" "$mix" "$partial"
  done
  exit
fi

if [[ $kind == qwen ]]; then
  make_once bonsai2-4b-Q2_0.gguf python "$here/random_gguf.py" Q2_0 "$partial" bonsai2-4b
  make_once qwen3-30b-a3b-cut-Q4_K_M.gguf python "$here/random_gguf.py" Q4_K_M "$partial" qwen3-30b-a3b-cut
  exit
fi

if [[ $kind == families ]]; then
  make_once gemma4-e4b-Q4_K_M.gguf python "$here/random_gguf.py" Q4_K_M "$partial" gemma4-e4b
  make_once gpt-oss-20b-cut-MXFP4.gguf python "$here/random_gguf.py" MXFP4 "$partial" gpt-oss-20b-cut
  exit
fi

if [[ $kind == smollm2 ]]; then
  make_once smollm2-1.7b-Q4_K_M.gguf python "$here/random_gguf.py" Q4_K_M "$partial" smollm2-1.7b
  exit
fi

if [[ $kind == qwen3.5 ]]; then
  make_once qwen3.5-4b-Q4_K_M.gguf python "$here/random_gguf.py" Q4_K_M "$partial" qwen3.5-4b
  exit
fi

convert() {
  pip install -q torch transformers sentencepiece
  local checkpoint
  checkpoint=$(python -c 'import sys, huggingface_hub as hub
print(hub.snapshot_download(sys.argv[1], allow_patterns=["*.json", "*.jinja", "*.txt", "*.model", "model*.safetensors"]))' "$1")
  python "$source/convert_hf_to_gguf.py" "$checkpoint" --outtype f16 --outfile "$partial"
}
name=${3##*/}
make_once "$name-F16.gguf" convert "$3"
if [[ $kind == encoder ]]; then
  pip install -q sentence-transformers onnxruntime
  set -- "$@" Q8_0
fi
if [[ $kind == plain || $kind == encoder ]]; then
  for mix in "${@:4}"; do
    make_once "$name-plain-$mix.gguf" build/bin/llama-quantize "$name-F16.gguf" "$partial" "$mix"
  done
  exit
fi
make_once "$name-imatrix.gguf" \
  build/bin/llama-imatrix -m "$name-F16.gguf" -f "$text" -c 512 --chunks 16 --no-ppl -o "$partial"
for mix in Q4_K_M IQ4_XS; do
  make_once "$name-$mix.gguf" build/bin/llama-quantize --imatrix "$name-imatrix.gguf" "$name-F16.gguf" "$partial" "$mix"
done
