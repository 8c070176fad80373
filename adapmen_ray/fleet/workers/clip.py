"""This module animates one episode. Every frame says whether the student or the expert is in control."""

import io
import tempfile
from collections.abc import Sequence
from functools import cache

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from adapmen_ray.experts.cost_notice import CLIP_STEPS

_SIDE, _BANNER, _BORDER = 360, 26, 4
_EXPERT_COLOUR, _STUDENT_COLOUR = "#d55e00", "#0072b2"


class Clip:
    """A clip collects the frames of an episode, and encodes them as an animated WebP."""

    def __init__(self, frames_per_second: float) -> None:
        # Slow enough that a takeover of a single step can be seen.
        self._milliseconds = round(1000 / min(frames_per_second, 20))
        self._frames = tempfile.TemporaryFile()  # noqa: SIM115 - The frames of a whole clip take over 200 MB.
        self._count, self._size = 0, (0, 0)
        self._takeovers = 0

    def __len__(self) -> int:
        return self._count

    def add(self, pixels: np.ndarray, takeover: bool) -> None:
        """Add a step of a gated episode."""
        self._takeovers += takeover
        counts = self._takeovers, " of ", self._count + 1, " steps"
        self.add_frame(pixels, takeover, "EXPERT TAKES OVER" if takeover else "student", counts)

    def add_frame(self, pixels: np.ndarray, is_experts: bool, title: str, caption: Sequence[str | int]) -> None:
        colour = _EXPERT_COLOUR if is_experts else _STUDENT_COLOUR
        view = _fitted(Image.fromarray(np.asarray(pixels, np.uint8)))
        frame = Image.new("RGB", (view.width + 2 * _BORDER, view.height + _BANNER + _BORDER), colour)
        frame.paste(view, (_BORDER, _BANNER))
        frame.paste("white", (8, 4), _lettering(title, 15))
        right = frame.width - 8
        for piece in reversed(
            [piece for part in caption for piece in (str(part) if isinstance(part, int) else [part])]
        ):
            right -= _lettering(piece, 13).width
            frame.paste("white", (right, 6), _lettering(piece, 13))
        self._frames.write(frame.tobytes("raw", "RGBX"))
        self._count, self._size = self._count + 1, frame.size

    def webp(self, xmp: bytes = b"") -> bytes:
        """Encode the frames, which ends the clip."""
        file = io.BytesIO()
        # Where a key frame is allowed, the encoder tries each frame both ways.
        encoding = {"quality": 50, "method": 0, "kmin": CLIP_STEPS, "kmax": CLIP_STEPS + 1}
        with self._frames:
            self._frames.flush()
            pixels = np.memmap(self._frames, np.uint8, "r").reshape(self._count, -1)
        first, *rest = (Image.frombuffer("RGBX", self._size, frame, "raw", "RGBX", 0, 1) for frame in pixels)
        first.save(file, "WEBP", save_all=True, append_images=rest, duration=self._milliseconds, xmp=xmp, **encoding)
        return file.getvalue()


@cache
def _lettering(text: str, size: int) -> Image.Image:
    """Return the text as a mask. It is cached, because drawing text takes as long as rendering the scene."""
    font = ImageFont.load_default(size)
    mask = Image.new("L", (round(font.getlength(text)), size + 4))
    ImageDraw.Draw(mask).text((0, 0), text, 255, font)
    return mask


def _fitted(view: Image.Image) -> Image.Image:
    scale = _SIDE / max(view.size)
    size = max(round(view.width * scale), 1), max(round(view.height * scale), 1)
    return view.resize(size, Image.Resampling.BOX if scale < 0.75 else Image.Resampling.NEAREST)
