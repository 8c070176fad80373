"""The console's page in real headless Chromium, with real key events."""

import contextlib
import functools
import shutil
import threading

import numpy as np
import pytest
from consoles import running
from meeting import eventually
from playwright.sync_api import expect, sync_playwright
from toys import read_labels

from adapmen_ray.plugins.human import broker

pytestmark = pytest.mark.slow

IS_WHITE = "view.getContext('2d').getImageData(0, 0, 1, 1).data[0] > 128"


@pytest.fixture(scope="module")
def browser():
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    assert found, "These tests need Chromium. `make test` installs it, or names the command that does."
    with sync_playwright() as playwright, playwright.chromium.launch(executable_path=found) as chromium:
        yield chromium


@pytest.fixture
def open_tab(browser, monkeypatch):
    monkeypatch.setattr(broker, "LAG_SECONDS", 30)  # A busy machine must not pause these tests.
    context, faults = browser.new_context(), []
    context.on("weberror", lambda error: faults.append(error.error))

    def open_at(link):
        page = context.new_page()
        page.on("request", lambda request: request.url.startswith((link, "data:")) or faults.append(request.url))
        page.goto(link)
        return page

    yield open_at
    context.close()
    assert faults == []


@pytest.fixture
def held_at(monkeypatch):
    """Return a context within which the run waits before a step, since the page plays on however slow the test is."""

    @contextlib.contextmanager
    def hold(step):
        released, ask = threading.Event(), broker.QueryBroker.ask

        @functools.wraps(ask)
        def ask_when_released(self, query, held):
            if query.frame["step"] >= step:
                released.wait()
            return ask(self, query, held)

        monkeypatch.setattr(broker.QueryBroker, "ask", ask_when_released)
        try:
            yield
        finally:
            released.set()

    return hold


def wait_for_step(page, step):
    page.wait_for_function(f"() => view.dataset.step >= {step}")


def start(page):
    wait_for_step(page, 0)
    paused_frame = page.evaluate("view.dataset.frame")
    page.keyboard.press("Enter")
    expect(page.locator("#pause")).to_contain_text("Pause")
    page.wait_for_function(f"() => view.dataset.frame > {paused_frame}")  # It comes again, under "Get ready".


def follow_the_cues(page, steps):
    """Presses the key that each picture asks for, and returns the actions."""
    actions = []
    for step in steps:
        wait_for_step(page, step)
        expect(page.locator("#cover")).not_to_contain_text("Get ready")
        actions.append(int(page.evaluate(IS_WHITE)))
        page.keyboard.press(("ArrowLeft", "ArrowRight")[actions[-1]])
    return actions


def test_keys_become_labels_of_the_frames_on_the_screen_through_blur_and_a_second_tab(open_tab, tmp_path):
    with running(tmp_path, steps=24) as run:
        first = open_tab(run.link)
        start(first)
        pressed = follow_the_cues(first, range(8))
        wait_for_step(first, 8)
        expect(first.locator("#control")).to_contain_text("YOU")

        first.evaluate("dispatchEvent(new Event('blur'))")
        expect(first.locator("#cover")).to_contain_text("lost the focus")
        first.keyboard.press("ArrowLeft")
        eventually(lambda: run.training.metrics["labels"] == 8)
        start(first)
        pressed += follow_the_cues(first, range(8, 16))
        wait_for_step(first, 16)

        second = open_tab(run.link)
        expect(second.locator("#cover")).to_contain_text("Another tab is in control")
        first.close()
        expect(second.locator("#cover")).to_contain_text("Reconnected", timeout=20_000)
        start(second)
        pressed += follow_the_cues(second, range(16, 24))
        expect(second.locator("#cover")).to_contain_text("That is all", timeout=20_000)
        run.summary()
    labels = read_labels(tmp_path)
    assert labels["observation"].tolist() == [[action, step] for step, action in enumerate(pressed)]
    assert labels["action"].tolist() == pressed and len(set(pressed)) == 2


def test_a_tap_during_get_ready_is_no_label_and_finish_shows_the_result(open_tab, tmp_path):
    with running(tmp_path, steps=1000, method="adapmen", env_kwargs={"length": 3}) as run:
        page = open_tab(run.link)
        expect(page.locator("#goal")).to_contain_text("Black asks for action 0")
        # The page itself taps, since the test might be too slow for that second. The last tap outlasts the sign.
        page.evaluate("""() => new MutationObserver(() => {
          const send = (type) => dispatchEvent(new KeyboardEvent(type, { code: "ArrowLeft" }));
          const isReady = document.getElementById("cover-title").textContent === "Get ready";
          if (isReady) ["keydown", "keyup", "keydown"].forEach(send);
          else if (window.wasReady) send("keyup");
          window.wasReady = isReady;
        }).observe(document.getElementById("cover-title"), { childList: true })""")
        start(page)
        pressed = []
        for _ in range(2):
            page.wait_for_function("() => view.dataset.step == 0 && !window.wasReady")
            page.wait_for_timeout(1500)
            assert page.evaluate("view.dataset.step") == "0"
            pressed += follow_the_cues(page, range(3))
        page.wait_for_function("() => view.dataset.step == 0")
        page.get_by_role("button", name="Finish").click()
        expect(page.locator("#cover")).to_contain_text("learnt from 6 of your actions", timeout=60_000)
        run.summary()
    assert read_labels(tmp_path)["action"].tolist() == pressed and (tmp_path / "report.html").exists()


@pytest.mark.parametrize(("env", "left", "right"), [("consoles:Cue-v0", 0, 1), ("Pendulum-v1", -1, 1)])
def test_of_two_keys_the_newest_wins(open_tab, held_at, tmp_path, env, left, right):
    # A second `down` of a key is the keyboard's repeat, which must not make that key the newest.
    moves = [[("down", "Left")], [("down", "Right"), ("down", "Left")], [("up", "Right")]]
    moves += [[("up", "Left"), ("down", "Right"), ("down", "Left")]]
    with running(tmp_path, env=env, steps=8) as run:
        page = open_tab(run.link)
        with contextlib.ExitStack() as stack:
            holds = [stack.enter_context(contextlib.ExitStack()) for _ in moves]
            for number, hold in enumerate(holds):
                hold.enter_context(held_at(2 * number + 1))
            start(page)
            page.keyboard.down("ArrowLeft")
            for number, hold in enumerate(holds):
                page.wait_for_function(f"() => view.dataset.step == {2 * number} && state.isStalled")
                for move, key in moves[number]:
                    getattr(page.keyboard, move)(f"Arrow{key}")
                hold.close()
        run.summary()
    assert np.sign(read_labels(tmp_path)["action"]).ravel()[1::2].tolist() == [left, right, left, left]


def test_a_key_steers_smoothly_and_a_stick_directly(open_tab, held_at, tmp_path):
    with running(tmp_path, env="Pendulum-v1", steps=150) as run:
        page = open_tab(run.link)
        with held_at(21):
            with held_at(1):
                start(page)
                page.keyboard.down("ArrowRight")
            wait_for_step(page, 20)
            page.keyboard.up("ArrowRight")
            page.evaluate("navigator.getGamepads = () => [null, { axes: [-0.56, 0], buttons: [] }]")
        run.summary()
    torques = read_labels(tmp_path)["action"][:, 0]
    ramp = torques[torques.nonzero()[0][0] :][:12]
    assert ramp == pytest.approx(np.arange(1, 13) / 6, abs=1e-5)
    assert torques[-1] == pytest.approx(-1)


@pytest.mark.parametrize(("game", "key", "action"), [("Pong", "ArrowUp", 4), ("Enduro", "ArrowDown", 4)])
def test_atari_keys_become_the_joysticks_actions(open_tab, held_at, tmp_path, game, key, action):
    with running(tmp_path, env=f"ALE/{game}-v5", steps=30, **{"learner.batch_size": 2}) as run:
        page = open_tab(run.link)
        with held_at(3):
            start(page)
            wait_for_step(page, 2)
            page.keyboard.down(key)
            if game == "Pong":  # Its paddle goes up for RIGHT, so this makes RIGHTFIRE.
                page.keyboard.down("Space")
        run.summary()
    assert read_labels(tmp_path)["action"][[0, -1]].tolist() == [0, action]
