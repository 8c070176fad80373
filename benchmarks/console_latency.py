"""Measure the console's frame rate and key-to-frame latency on MetaDrive, in Chromium, while the learner trains."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks.console import browser_page, waiting_for_a_person

PRESSES = 150
# Under BC the person's action always runs, so each press changes the picture. The learner works as for any method.
WORDS = ("train", "metadrive", "expert=human", "method=bc", "round_steps=50", "learner.updates=13")
WATCH = """() => {
  Object.assign(window, { presses: [], frames_: [] });
  addEventListener("keydown", ({ code, timeStamp }) => code === "ArrowUp" && presses.push(timeStamp));
  new MutationObserver(() => {
    const frame = [+view.dataset.step, +document.getElementById("person-1").textContent];
    // A message posted from an animation frame arrives once that frame has been painted.
    const { port1, port2 } = new MessageChannel();
    port1.onmessage = () => frames_.push([performance.now(), ...frame]);
    port2.postMessage(0);
  }).observe(view, { attributeFilter: ["data-frame"] });
}"""

if __name__ == "__main__":
    generator = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as out:
        with waiting_for_a_person(*WORDS, "--out", out) as (_, link), browser_page() as page:
            page.goto(link)
            page.wait_for_selector("#view[data-frame]")
            page.keyboard.press("Enter")
            page.keyboard.press("ArrowUp", delay=500)
            while not page.evaluate("state.status.progress.labels"):  # The learner trains from then on.
                page.keyboard.press("ArrowUp")
                time.sleep(1)
            page.evaluate(WATCH)
            for _ in range(PRESSES):
                time.sleep(generator.uniform(0.35, 0.45))
                page.keyboard.press("ArrowUp", delay=60)
            time.sleep(0.5)
            presses, frames = page.evaluate("[presses, frames_]")
        updates = pq.read_table(Path(out, "metrics.parquet"))["updates"][-1]
    times, steps, throttle = np.array(frames, float).T
    rises = times[1:][np.diff(np.nan_to_num(throttle)) > 0]
    # Between two episodes the page waits a second on purpose.
    in_episode = np.diff(steps) == 1
    in_episode &= steps[:-1] > 0
    breaks = list(zip(times[:-1][~in_episode] - 150, times[1:][~in_episode], strict=True))
    counted = [at for at in presses if not any(start <= at <= end for start, end in breaks)]
    latencies = [rises[rises > at][0] - at for at in counted]
    gaps = np.diff(times)[in_episode]
    print(f"{1000 / gaps.mean():.2f} frames a second over {len(gaps)} frames. The longest gap: {gaps.max():.0f} ms")
    median, high, most = np.quantile(latencies, [0.5, 0.95, 1])
    print(f"Key to frame, {len(latencies)} presses: median {median:.0f} ms, 95% {high:.0f} ms, most {most:.0f} ms")
    print(f"The learner made {updates} updates.")
