"""The tests run against the installed wheel, on the tiny checkpoints of the Rust tests."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import fairyfuse

FIXTURES = Path(__file__).parents[2] / "tests/fixtures"
TINY = FIXTURES / "tiny-fairy2i"


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FAIRYFUSE_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("HF_HUB_OFFLINE", "1")
        yield


@pytest.fixture(scope="session")
def fixtures():
    return FIXTURES


@pytest.fixture(scope="session")
def cases():
    """PyTorch's results."""
    return json.loads((TINY / "expected.json").read_text())["greedy"]


@pytest.fixture(scope="session")
def path(tmp_path_factory, own_cache):
    """The tiny model with a chat template, and a context that takes many minutes to fill."""
    checkpoint = shutil.copytree(TINY, tmp_path_factory.mktemp("model") / TINY.name)
    shutil.copy(FIXTURES / "chat/template.jinja", checkpoint / "chat_template.jinja")
    config = json.loads((checkpoint / "config.json").read_text())
    (checkpoint / "config.json").write_text(json.dumps(config | {"max_position_embeddings": 1 << 20}))
    fairyfuse.convert(checkpoint, checkpoint / "model.fairy")
    return str(checkpoint / "model.fairy")


@pytest.fixture(scope="session")
def model(path):
    return fairyfuse.Model(path, threads=2)


@pytest.fixture(scope="session")
def program():
    """The wheel's command."""
    return shutil.which("fairyfuse", path=Path(sys.executable).parent)


@pytest.fixture(scope="session")
def command(program):
    return lambda *words: json.loads(subprocess.check_output([program, *words, "--json"], stdin=subprocess.DEVNULL))
