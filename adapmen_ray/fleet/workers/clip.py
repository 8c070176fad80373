"""An animation of one gated episode, in which every frame says who is in control."""

import io

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont, ImageOps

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
        self._title_font, self._count_font = ImageFont.load_default(15), ImageFont.load_default(13)

    def __len__(self) -> int:
        return len(self._frames)

    def add(self, pixels: np.ndarray, takeover: bool) -> None:
        self._takeovers += takeover
        colour = _EXPERT_COLOUR if takeover else _STUDENT_COLOUR
        view = Image.fromarray(_fitted(np.asarray(pixels, np.uint8))).convert("RGB")
        frame = ImageOps.expand(view, (4, _BANNER, 4, 4), colour)
        draw = ImageDraw.Draw(frame)
        draw.text((8, 4), "EXPERT TAKES OVER" if takeover else "student", "white", self._title_font)
        count = f"{self._takeovers} of {len(self._frames) + 1} steps"
        draw.text((frame.width - 8, 6), count, "white", self._count_font, anchor="ra")
        self._frames.append(frame)

    def webp(self) -> bytes:
        first, *rest = self._frames
        file = io.BytesIO()
        # Where a key frame is allowed, the encoder tries each frame both ways.
        encoding = {"quality": 50, "method": 1, "kmin": MAX_STEPS, "kmax": MAX_STEPS + 1}
        first.save(file, "WEBP", save_all=True, append_images=rest, duration=self._milliseconds, **encoding)
        return file.getvalue()


def _fitted(pixels: np.ndarray) -> np.ndarray:
    height, width = pixels.shape[:2]
    scale = _SIDE / max(height, width)
    size = max(round(width * scale), 1), max(round(height * scale), 1)
    return cv2.resize(pixels, size, interpolation=cv2.INTER_AREA if scale < 0.75 else cv2.INTER_LINEAR)
