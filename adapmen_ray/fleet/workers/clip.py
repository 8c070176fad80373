"""An animation of one gated episode, in which every frame says who is in control."""

import io

import numpy as np
from PIL import Image, ImageDraw, ImageOps

MAX_STEPS = 400
_SIDE, _BANNER = 360, 26
_EXPERT_COLOUR, _STUDENT_COLOUR = "#d55e00", "#0072b2"


class Clip:
    """The frames so far."""

    def __init__(self, frames_per_second: float) -> None:
        # Slow enough that a takeover of a single step can be seen.
        self._milliseconds = round(1000 / min(frames_per_second, 20))
        self._frames: list[Image.Image] = []
        self._takeovers = 0

    def __len__(self) -> int:
        return len(self._frames)

    def add(self, pixels: np.ndarray, takeover: bool) -> None:
        self._takeovers += takeover
        colour = _EXPERT_COLOUR if takeover else _STUDENT_COLOUR
        view = ImageOps.contain(Image.fromarray(np.asarray(pixels, np.uint8)).convert("RGB"), (_SIDE, _SIDE))
        frame = ImageOps.expand(view, (4, _BANNER, 4, 4), colour)
        draw = ImageDraw.Draw(frame)
        draw.text((8, 4), "EXPERT TAKES OVER" if takeover else "student", "white", font_size=15)
        count = f"{self._takeovers} of {len(self._frames) + 1} steps"
        draw.text((frame.width - 8, 6), count, "white", anchor="ra", font_size=13)
        self._frames.append(frame)

    def webp(self) -> bytes:
        first, *rest = self._frames
        file = io.BytesIO()
        first.save(file, "WEBP", save_all=True, append_images=rest, duration=self._milliseconds, quality=50, method=1)
        return file.getvalue()
