"""The command's chat, through a pseudo-terminal. `/save` shows what the conversation holds."""

import json
import os

import pytest

pexpect = pytest.importorskip("pexpect")
pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
# The editor turns bracketed paste on whenever it waits for a message.
READY = "\x1b[?2004h"
UP, ALT_ENTER = "\x1b[A", "\x1b\r"


def pasted(text):
    return f"\x1b[200~{text}\x1b[201~"


class Chat:
    def __init__(self, words, folder):
        variables = os.environ | {"TERM": "xterm", "FAIRYFUSE_CACHE": str(folder), "HOME": str(folder)}
        self.folder = folder
        self.process = pexpect.spawn(words[0], words[1:], cwd=folder, env=variables, encoding="utf-8", timeout=60, dimensions=(50, 200))
        self.process.delaybeforesend = None
        self.process.expect_exact(READY)

    def enter(self, keys):
        """Returns what is shown until the next prompt."""
        self.process.send(keys + "\r")
        self.process.expect_exact(READY)
        return self.process.before

    def messages(self):
        assert "saved" in self.enter(" /save seen.json")
        return [(message["role"], message["content"]) for message in json.loads((self.folder / "seen.json").read_text())["messages"]]

    def said(self):
        return [content for role, content in self.messages() if role == "user"]


@pytest.fixture
def start(program, path, tmp_path):
    chats = []

    def start_chat(*words):
        chats.append(Chat([program, *(words or ["run"]), path, "-n", "6"], tmp_path))
        return chats[-1]

    yield start_chat
    for chat in chats:
        chat.process.close(force=True)


def test_several_lines_are_one_turn(start):
    chat = start()
    chat.enter(pasted("/undo\r  two\r\rthree") + " and more")
    chat.enter(f"a{ALT_ENTER}b\nc")
    for line in ['"""', "/exit", "d"]:
        chat.process.send(line + "\r")
        chat.process.expect_exact("\n")
    chat.enter('"""')
    assert "no command /sistem" in chat.enter("/sistem Be brief")
    chat.enter("//help")
    assert chat.said() == ["/undo\n  two\n\nthree and more", "a\nb\nc", "/exit\nd", "/help"]


def test_commands_change_the_conversation(start, tmp_path):
    chat = start("chat", "-m")
    shown = chat.enter("/he\t")
    assert all(f"/{name}" in shown for name in ["system", "set", "retry", "undo", "file", "save", "load"])
    assert "no message yet" in chat.enter("/retry")
    assert "top_p" in chat.enter("/set heat 1") and "error" in chat.enter("/set top_p 7")
    for line in ["/set temperature 0", "/system Be long", "One", "Two", "/system Be brief"]:
        chat.enter(line)
    before = chat.messages()
    assert [role for role, _ in before] == ["system", "user", "assistant", "user", "assistant"] and before[0][1] == "Be brief"

    chat.enter("/save 'my chat.json'")
    assert "max_tokens 30" in chat.enter("/set max-tokens 30") and "top_p 0.9\r" in chat.enter("/set")
    chat.enter("/retry")
    after = chat.messages()
    assert after[:-1] == before[:-1] and len(after[-1][1]) > len(before[-1][1])
    assert "max_tokens 6" in chat.enter("/set max_tokens default")
    chat.enter("/undo")
    assert chat.messages() == before[:3]

    (tmp_path / "my notes.txt").write_text("Caf\u00e9\r\n```\r\n", encoding="utf-16", newline="")
    assert "cannot read" in chat.enter("/file absent") and "no saved conversation" in chat.enter("/load my notes.txt")
    assert "name another file" in chat.enter("/save my notes.txt")
    chat.enter("/file ~/my\\ notes.txt")
    chat.enter("Why?")
    assert chat.said()[-1] == "my notes.txt:\n````\nCaf\u00e9\n```\n````\n\nWhy?"

    later = start()
    later.enter("/load my\\ c\t")
    assert later.messages() == before


def test_a_cancelled_message_leaves_no_trace(start, tmp_path):
    chat = start()
    chat.enter("One")
    before = chat.messages()
    (tmp_path / "long.txt").write_text("the war " * 100_000)
    chat.enter("/file long.txt")
    chat.process.send("Summarise\r")
    chat.process.expect_exact("reading the prompt")
    chat.process.sendintr()
    chat.process.expect_exact("the conversation is as it was")
    chat.process.expect_exact(READY)
    chat.enter("Two")
    assert chat.messages()[:3] == [*before, ("user", "Two")]


def test_a_stopped_retry_keeps_the_old_reply(start):
    chat = start()
    chat.enter("One")
    before = chat.messages()
    for line in ["/set temperature 0", "/set max_tokens 1000000"]:
        chat.enter(line)
    chat.process.send("/retry\r")
    chat.process.expect(r"2004l[\s\S]{80}")
    chat.process.sendintr()
    chat.process.expect_exact("the conversation is as it was")
    chat.process.expect_exact(READY)
    assert chat.messages() == before


def test_turns_that_left_the_context_are_still_saved(start):
    chat = start("run", "--context", "96", "--system", "Hi")
    turns = [f"Turn {number}" for number in range(6)]
    assert "dropped" in "".join(map(chat.enter, turns))
    assert chat.said() == turns and chat.messages()[0] == ("system", "Hi")


def test_the_history_is_kept_between_runs_and_is_private(start, tmp_path):
    chat = start()
    chat.enter(pasted("one\rtwo"))
    chat.enter(" a secret")
    chat.process.sendeof()
    chat.process.expect(pexpect.EOF)
    assert chat.process.wait() == 0 and (tmp_path / "chat-history").stat().st_mode & 0o077 == 0
    later = start()
    later.enter(UP)
    assert later.said() == ["one\ntwo"]
