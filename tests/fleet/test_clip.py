"""The report's clip."""

import io

import numpy as np
from PIL import Image, ImageSequence

from adapmen_ray.fleet.workers.clip import Clip


def test_each_frame_shows_its_own_picture_and_who_was_in_control():
    clip, steps = Clip(10), [(40, False), (120, True), (200, False)]
    for grey, takeover in steps:
        clip.add(np.full((60, 90, 3), grey, np.uint8), takeover)
    frames = [
        np.array(each.convert("RGB"), int) for each in ImageSequence.Iterator(Image.open(io.BytesIO(clip.webp())))
    ]
    for frame, (grey, takeover) in zip(frames, steps, strict=True):
        red, _, blue = frame[12, 200]
        assert abs(frame[150, 180] - grey).max() < 6 and (red > blue) == takeover
        title, count = frame[:24, 8:60], frame[:24, -80:-8]
        assert title.min(2).max() > 150 and count.min(2).max() > 150  # White letters.
