"""Two replicas behind the nginx configuration that is shipped."""

import signal
import socket
import subprocess
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import openai
import pytest

SHIPPED = Path(__file__).parents[2] / "deploy/nginx.conf"


@pytest.fixture
def cluster(serve, tmp_path):
    replicas = [serve(), serve()]
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    shipped = SHIPPED.read_text().replace("127.0.0.1:8080", f"127.0.0.1:{port}")
    shipped = shipped.replace("127.0.0.1:8081", replicas[0][1]).replace("127.0.0.1:8082", replicas[1][1])
    folders = "".join(f"{kind}_temp_path {kind};" for kind in ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"])
    (tmp_path / "nginx.conf").write_text(f"daemon off; pid pid; events {{}} http {{ access_log off; {folders}\n{shipped} }}")
    with subprocess.Popen(["nginx", "-p", tmp_path, "-e", "log", "-c", "nginx.conf"]) as nginx:
        # It writes this file once it listens.
        while not (tmp_path / "pid").exists():
            assert nginx.poll() is None
            time.sleep(0.01)
        yield openai.OpenAI(base_url=f"http://127.0.0.1:{port}/v1", api_key="key", max_retries=0), replicas
        nginx.terminate()


def has_worked(address):
    request = urllib.request.Request(f"http://{address}/metrics", headers={"Authorization": "Bearer key"})
    with urllib.request.urlopen(request) as answer:
        return b"fairyfuse_generated_tokens_total 0\n" not in answer.read()


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_requests_succeed_while_and_after_a_replica_stops(cluster, cases, stop):
    client, replicas = cluster

    def ask(case):
        answer = client.completions.create(model="any", prompt=case["prompt"], max_tokens=24, temperature=0)
        assert answer.choices[0].text == case["text"]

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(ask, cases * 8))
        assert all(has_worked(address) for _, address in replicas)
        meanwhile = pool.map(ask, cases * 16)
        replicas[0][0].send_signal(stop)
        list(meanwhile)
        assert replicas[0][0].wait() == (0 if stop == signal.SIGTERM else -stop)
        list(pool.map(ask, cases * 16))
