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


@pytest.fixture
def cases():
    """PyTorch's results."""
    return json.loads((TINY / "expected.json").read_text())["greedy"]


@pytest.fixture(scope="module")
def serve(tmp_path_factory):
    """Starts a server, and gives its process and its address."""
    processes = []

    def start(checkpoint=TINY):
        template = ROOT / "tests/fixtures/chat/template.jinja"
        command = [os.environ["FAIRYFUSE"], "serve", "-m", checkpoint, "--port", "0", "--chat-template", template]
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
def roomy_address(serve, tmp_path_factory):
    """Of a server of the tiny checkpoint, with a context that holds the description of a tool."""
    checkpoint = shutil.copytree(TINY, tmp_path_factory.mktemp("roomy") / TINY.name)
    config = json.loads((checkpoint / "config.json").read_text())
    (checkpoint / "config.json").write_text(json.dumps(config | {"max_position_embeddings": 4096}))
    return f"http://{serve(checkpoint)[1]}"


@pytest.fixture(scope="module")
def roomy_client(roomy_address):
    return openai.OpenAI(base_url=f"{roomy_address}/v1", api_key="key", _strict_response_validation=True)
