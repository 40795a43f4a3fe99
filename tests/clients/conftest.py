"""Starts servers on loopback, with the binary that FAIRYFUSE names and the tiny checkpoint."""

import json
import os
import shutil
import subprocess
import threading
from pathlib import Path

import openai
import pytest

ROOT = Path(__file__).parents[2]
TINY = ROOT / "tests/fixtures/tiny-fairy2i"
ENCODER = ROOT / "tests/fixtures/encoders/bert"


@pytest.fixture
def cases():
    """PyTorch's results."""
    return json.loads((TINY / "expected.json").read_text())["greedy"]


@pytest.fixture(scope="module")
def serve(tmp_path_factory):
    """Starts a server, and gives its process and its address."""
    processes = []

    def start(checkpoint=TINY, *flags, template="template.jinja"):
        template = ROOT / "tests/fixtures/chat" / template
        command = [os.environ["FAIRYFUSE"], "serve", "-m", checkpoint, "--port", "0", "--chat-template", template, *flags]
        variables = {"FAIRYFUSE_CACHE": str(tmp_path_factory.mktemp("cache")), "FAIRYFUSE_API_KEY": "key"}
        process = subprocess.Popen([*command, "--prefill", "exact"], stderr=subprocess.PIPE, text=True, env=variables)
        processes.append(process)
        line = next(line for line in process.stderr if line.startswith("listening on"))
        # A log that nobody reads would fill its pipe, and stop the server.
        threading.Thread(target=process.stderr.read, daemon=True).start()
        return process, line.strip().removeprefix("listening on http://")

    yield start
    for process in processes:
        process.kill()
        process.wait()


@pytest.fixture(scope="module")
def roomy(tmp_path_factory):
    """Copies the tiny checkpoint with a longer context. With a `reply`, each of its tokens spells all of that."""

    def copy(context=4096, reply=None):
        checkpoint = shutil.copytree(TINY, tmp_path_factory.mktemp("roomy") / TINY.name)
        config = json.loads((checkpoint / "config.json").read_text())
        (checkpoint / "config.json").write_text(json.dumps(config | {"max_position_embeddings": context}))
        if reply:
            tokenizer = json.loads((checkpoint / "tokenizer.json").read_text())
            tokenizer["decoder"]["decoders"].insert(0, {"type": "Replace", "pattern": {"Regex": "^[^a].*|^a.+"}, "content": reply})
            (checkpoint / "tokenizer.json").write_text(json.dumps(tokenizer))
        return checkpoint

    return copy


@pytest.fixture(scope="module")
def roomy_address(serve, roomy):
    """Of a server of the tiny checkpoint, with a context that holds the description of a tool."""
    return f"http://{serve(roomy())[1]}"


@pytest.fixture
def embedded():
    """What `sentence-transformers` makes of some texts with ENCODER. The last is too long."""
    return json.loads((ENCODER / "expected.json").read_text())


@pytest.fixture(scope="module")
def pair_address(serve, roomy):
    """Of a server of that checkpoint as `chat`, and of an encoder as `vectors`."""
    return f"http://{serve(f'chat={roomy()}', '-m', f'vectors={ENCODER}')[1]}"


@pytest.fixture(scope="module")
def roomy_client(roomy_address):
    return openai.OpenAI(base_url=f"{roomy_address}/v1", api_key="key", _strict_response_validation=True)
