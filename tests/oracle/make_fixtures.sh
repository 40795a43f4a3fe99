#!/usr/bin/env bash
# Makes every checkpoint of tests/fixtures but tiny-fairy2i, which has make_fixture.py's defaults.
# Needs torch and transformers.
#
#   make_fixtures.sh TRAINING_TEXT
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
text=${1:?a text to train on}
small='"hidden_size": 64, "intermediate_size": 96, "num_hidden_layers": 2'

make() {
  python "$here/make_fixture.py" "$here/../fixtures/$1" "$text" --steps 400 --config "{$small, $2}" "${@:3}"
}

make llama3 '"num_key_value_heads": 2, "head_dim": 24, "tie_word_embeddings": true, "vocab_size": 530,
  "rope_parameters": {"rope_type": "llama3", "rope_theta": 500.0, "factor": 8.0, "low_freq_factor": 1.0,
  "high_freq_factor": 4.0, "original_max_position_embeddings": 32}' --shard 80KB
make llama-odd '"hidden_size": 66, "intermediate_size": 75, "num_attention_heads": 3, "num_key_value_heads": 1,
  "attention_bias": true, "mlp_bias": true,
  "rope_parameters": {"rope_type": "linear", "rope_theta": 10000.0, "factor": 4.0}' --dtype float16
make gpt2 '"n_inner": 96, "resid_pdrop": 0.0, "embd_pdrop": 0.0, "attn_pdrop": 0.0, "tie_word_embeddings": true' \
  --type gpt2 --dtype float32
make mistral '"num_key_value_heads": 2, "sliding_window": 12' --type mistral
make qwen2 '"num_key_value_heads": 2, "use_sliding_window": true, "sliding_window": 20, "max_window_layers": 1' --type qwen2
make qwen3 '"num_key_value_heads": 2, "head_dim": 48' --type qwen3
