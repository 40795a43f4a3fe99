"""Threads, signals, forks and progress. A limit of time here only ends a test that would otherwise run for many minutes."""

import gc
import io
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import fairyfuse

ENDLESS = [5] * 1_000_000
on_unix = pytest.mark.skipif(os.name != "posix", reason="needs fork and Unix's signals")


def test_threads_share_a_model(path):
    model = fairyfuse.Model(path, prefill="exact", threads=2)
    calls = [
        lambda seed: model.generate("The", seed=seed, temperature=1, max_tokens=20).tokens,
        lambda seed: [piece.token for piece in model.stream("A", seed=seed, temperature=1, max_tokens=20)],
        lambda seed: model.chat(f"Number {seed}", max_tokens=20).tokens,
    ]
    with ThreadPoolExecutor(6) as pool:
        found = list(pool.map(lambda seed: calls[seed % 3](seed), range(18)))
    assert found == [calls[seed % 3](seed) for seed in range(18)]


def test_a_stream_outlives_its_model(path, model):
    own = fairyfuse.Model(path)
    pieces, deltas = own.stream("The", max_tokens=9), own.chat("Hi", stream=True, max_tokens=9)
    del own
    gc.collect()
    assert [piece.token for piece in pieces] == model.generate("The", max_tokens=9).tokens
    assert len(list(deltas)) == 9


@on_unix
@pytest.mark.parametrize(
    "call",
    [
        lambda model: model.generate(ENDLESS),
        lambda model: model.generate([ENDLESS, [1]]),
        lambda model: next(model.stream(ENDLESS)),
        lambda model: model.generate("The", max_tokens=None, logit_bias={2: -1000}),
        lambda model: model.chat("The", logit_bias={2: -1000}),
    ],
)
def test_ctrl_c_stops_the_work_and_the_model_goes_on(model, call):
    # A job in the background starts with the signal ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # The timer can run only if the GIL is free.
    threading.Timer(0.5, os.kill, [os.getpid(), signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        call(model)
    assert len(model.chat("Hi", max_tokens=3).tokens) == 3


def test_an_interrupted_conversion_writes_nothing(fixtures, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("fairyfuse._progress.Reporter.step", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fairyfuse.convert(fixtures / "llama3", tmp_path / "out.fairy", self_calibrate=True)
    # Its draft goes when the work has stopped.
    while list(tmp_path.glob(".*")):
        threading.Event().wait(0.05)
    assert list(tmp_path.iterdir()) == []


@on_unix
def test_after_a_fork_it_works_or_raises(path):
    script = f"""
import os, fairyfuse
def in_child(work):
    if os.fork() == 0:
        try:
            print(len(work()), flush=True)
        except fairyfuse.ForkError as error:
            print("spawn" in str(error), flush=True)
        globals().clear()
        raise SystemExit
    assert os.wait()[1] == 0
load = lambda: fairyfuse.Model({path!r}, threads=2)
in_child(lambda: load().generate("A", max_tokens=3).tokens)
model = load()
stream = model.stream("A")
next(stream)
for work in [load, lambda: model.generate("A"), lambda: next(stream), lambda: model.tokenize("A")]:
    in_child(work)
print(len(model.generate("A", max_tokens=4).tokens))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True, timeout=120).split() == ["3", *["True"] * 4, "4"]


@pytest.mark.parametrize(
    "template",
    [
        "{% set s = namespace(x='ab') %}{% for _ in range(60) %}{% set s.x = s.x ~ s.x %}{% endfor %}",
        "{% set s = namespace(x=[]) %}{% for _ in range(99999) %}{% set s.x = [[[[[[[[s.x]]]]]]]] %}{% endfor %}{{ s.x == s.x }}",
        "{% for _ in range(99999) %}{% for _ in range(99999) %}{% endfor %}{% endfor %}",
    ],
)
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits a template's memory")
def test_a_hostile_template_raises(path, template):
    with pytest.raises(fairyfuse.TemplateError):
        fairyfuse.Model(path, chat_template=template).chat("Hi")


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("kind", "progress", "is_shown"), [(Terminal, None, True), (Notebook, None, True), (io.StringIO, None, False), (Terminal, False, False)]
)
def test_progress_shows_where_someone_watches(path, monkeypatch, kind, progress, is_shown):
    monkeypatch.setattr("fairyfuse._progress._QUIET_SECONDS", 0)
    monkeypatch.setattr("sys.stderr", kind())
    fairyfuse.Model(path, progress=progress).generate([5] * 600, max_tokens=1)
    shown = sys.stderr.getvalue()
    assert ("reading the prompt" in shown and shown.endswith(" \r")) if is_shown else shown == ""
