"""What the person sees of an environment."""

import base64

import cv2
import numpy as np

from adapmen_ray.envs.tasks import Env, draw_without_a_screen

_LONGEST_SIDE = 720
_PIXEL_ART_SIDE = 256  # JPEG would smear the few pixels of an Atari ball.


def picture_of(env: Env) -> str:
    """Render the environment for the person, and return the picture as a data URL."""
    draw_without_a_screen()
    pixels: np.ndarray = np.asarray(getattr(env.unwrapped, "console_view", env.render)(), np.uint8)
    side = max(pixels.shape)
    if side > _LONGEST_SIDE:
        pixels = cv2.resize(
            pixels, None, fx=_LONGEST_SIDE / side, fy=_LONGEST_SIDE / side, interpolation=cv2.INTER_AREA
        )
    kind, options = ("png", []) if side <= _PIXEL_ART_SIDE else ("jpeg", [cv2.IMWRITE_JPEG_QUALITY, 85])
    _, packed = cv2.imencode(f".{kind}", cv2.cvtColor(pixels, cv2.COLOR_RGB2BGR), options)
    return f"data:image/{kind};base64,{base64.b64encode(packed.tobytes()).decode()}"
