"""The chat page, in the `chromium` on the path."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

CODE = "if a < b:\n    print('</pre>')\n"
MARKUP = "<img src=x onerror=\"document.title='run'\"><script>document.title='run'</script>"
REPLY = f"""<think>Let me see. {MARKUP}</think>
**Bold** {MARKUP} [bad](javascript:alert(1)) ![picture](http://127.0.0.1:9/x.png)

{MARKUP}

```python
{CODE}```

| a | b |
| - | -: |
| 1 | 2 |
"""


@pytest.fixture(scope="module")
def browser():
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)


@pytest.fixture
def visit(browser):
    """Opens the page of a server, and gives it the key. No request may go elsewhere, and no script may fail."""
    faults, contexts = [], []

    def open_page(address, **settings):
        contexts.append(browser.new_context(permissions=["clipboard-read", "clipboard-write"], **settings))
        page = contexts[-1].new_page()
        page.on("request", lambda request: request.url.startswith(f"http://{address}/") or faults.append(request.url))
        page.on("pageerror", faults.append)
        page.goto(f"http://{address}/")
        for key in ["wrong", "key"]:
            page.get_by_label("API key").fill(key)
            page.keyboard.press("Enter")
            expect(page.get_by_text("That key was refused")).to_be_visible(visible=key == "wrong")
        expect(page.get_by_label("Model", exact=True)).not_to_be_empty()
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert faults == []


def configure(page, **fields):
    page.get_by_role("button", name="Settings").click()
    for name, value in fields.items():
        page.locator(f"[name={name}]").fill(value)
    page.get_by_role("button", name="Save").click()


def say(page, text):
    """Returns the body of the request."""
    page.get_by_label("Message", exact=True).fill(text)
    with page.expect_request("**/v1/chat/completions") as request:
        page.keyboard.press("Enter")
    return request.value.post_data_json


def wait_for_the_end(page):
    expect(page.get_by_role("button", name="Send")).to_be_visible()


def test_markup_stays_text_and_markdown_is_shown_also_after_a_reload(serve, roomy, visit):
    page = visit(serve(roomy(reply=REPLY))[1])
    configure(page, max_tokens="1", temperature="0")
    say(page, MARKUP)
    for _ in range(2):
        reply = page.locator(".assistant")
        expect(reply.locator("strong")).to_have_text("Bold")
        expect(reply.locator(".body")).to_contain_text(f"Bold {MARKUP} bad picture{MARKUP}")
        expect(reply.locator("td")).to_have_text(["1", "2"])
        expect(reply.locator("a")).to_have_text(["picture"])
        expect(page.locator(".user .body")).to_have_text(MARKUP)
        expect(page.locator("#messages :is(img, script), #conversations :is(img, script)")).to_have_count(0)
        expect(reply.get_by_text("Let me see.")).to_be_hidden()
        reply.get_by_text("Reasoning").click()
        expect(reply.get_by_text(f"Let me see. {MARKUP}")).to_be_visible()
        reply.locator("figure").get_by_role("button", name="Copy").click()
        expect(reply.get_by_text("Copied")).to_be_visible()
        assert (page.evaluate("navigator.clipboard.readText()"), page.title()) == (CODE, "FairyFuse")
        page.reload()


def test_a_model_is_picked_and_a_chat_edited_regenerated_and_kept(serve, roomy, visit):
    checkpoint = roomy()
    page = visit(serve(f"one={checkpoint}", "-m", f"two={checkpoint}")[1], viewport={"width": 360, "height": 640}, color_scheme="dark")
    configure(page, system="Be brief .", max_tokens="12", temperature="0")
    page.get_by_label("Model", exact=True).select_option("two")
    assert say(page, "Hi")["model"] == "two"
    expect(page.get_by_role("alert").filter(has_text="no chat template")).to_be_visible()

    page.get_by_label("Model", exact=True).select_option("one")
    page.get_by_role("button", name="Regenerate").click()
    expect(page.locator(".facts")).to_contain_text("12 tokens")
    expect(page.locator(".facts")).to_contain_text("tokens/s")
    wait_for_the_end(page)
    body = say(page, "More " + "x" * 300)
    assert [message["role"] for message in body["messages"]] == ["system", "user", "assistant", "user"]
    assert (body["messages"][0]["content"], body["temperature"]) == ("Be brief .", 0)
    wait_for_the_end(page)
    assert page.evaluate("[document.documentElement, scroller].every((it) => it.scrollWidth <= 360)")
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(23, 22, 29)"

    page.get_by_role("button", name="Edit").last.press("Enter")
    page.get_by_label("Edit the message").fill("Less")
    page.keyboard.press("Enter")
    expect(page.locator(".user .body")).to_have_text(["Hi", "Less"])
    wait_for_the_end(page)
    for name, articles in [("New chat", 0), ("Hi", 4)]:
        page.get_by_role("button", name="Chats").click()
        page.get_by_role("button", name=name, exact=True).click()
        expect(page.locator("article")).to_have_count(articles)


def test_a_reply_is_stopped_and_a_server_goes_away(serve, roomy, visit):
    process, address = serve(roomy(context=500_000))
    page = visit(address)
    configure(page, temperature="0")
    reply = page.locator(".assistant").last
    say(page, "Hi")
    expect(reply).to_contain_text("tokens/s")
    page.keyboard.press("Escape")
    expect(reply).to_contain_text("Stopped")
    page.reload()
    expect(reply).to_contain_text("Stopped")
    expect(reply.locator(".body")).not_to_be_empty()

    say(page, "The history of the world . " * 9000)
    expect(reply).to_contain_text("Reading the prompt")
    page.get_by_role("button", name="Stop", exact=True).click()
    page.get_by_role("button", name="New chat").click()

    say(page, "Again")
    expect(reply).to_contain_text("tokens/s")
    process.kill()
    expect(reply.get_by_role("alert")).to_contain_text("cannot be reached")
    expect(reply.locator(".body")).not_to_be_empty()
    say(page, "Still there ?")
    expect(page.get_by_role("alert").filter(has_text="cannot be reached")).to_have_count(2)
