"""Readers of model files. None runs code from the file, and none needs the library that wrote it."""

import zipfile
from pathlib import Path
from typing import Any

from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.formats import limits, native
from adapmen_ray.runs import student_file

_KNOWN = (
    "a Stable-Baselines3 zip, a CleanRL DQN state dict, an rsl_rl checkpoint, an ONNX policy "
    "or one of our safetensors files"
)


def read_model(path: Path, vecnormalize: Path | None = None) -> Any:
    """The format is told from the content. The result has `bind(observation_space, action_space)`."""
    if path.is_dir():
        inside = [path / name for name in (native.FILE_NAME, student_file.FILE_NAME) if (path / name).is_file()]
        if not inside:
            raise AdapMenError(f"The folder {path} holds no expert and no student. Name the model file itself.")
        path = inside[0]
    try:
        limits.check_size(path.stat().st_size)
        return _read(path, vecnormalize)
    except AdapMenError:
        raise
    except limits.Refusal as refusal:
        raise AdapMenError(f"Cannot load {path}: {refusal}") from None
    except Exception as error:  # Parsers of foreign bytes fail in every way there is.
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"
        raise AdapMenError(f"Cannot load {path}: it is damaged or cut short ({cause}). Copy it again.") from None


def _read(path: Path, vecnormalize: Path | None) -> Any:
    with path.open("rb") as file:
        start = file.read(16)
    members = zipfile.ZipFile(path).namelist() if start.startswith(b"PK") else []
    if any(name.rpartition("/")[2] == "policy.pth" for name in members):
        from adapmen_ray.experts.formats import sb3

        return sb3.read_zip(path, vecnormalize)
    if vecnormalize is not None:
        raise limits.Refusal("only a Stable-Baselines3 zip takes expert_vecnormalize. Drop that setting.")
    if start[8:9] == b"{":
        return native.read(path)
    if start.startswith(b"\x80") or any(name.endswith("data.pkl") for name in members):
        from adapmen_ray.experts.formats import cleanrl, rsl_rl, state_dict

        saved = state_dict.load_tensors(path.read_bytes())
        return (rsl_rl if rsl_rl.wrote(saved) else cleanrl).read(path, saved)
    if start.startswith(b"\x08"):
        from adapmen_ray.experts.formats import onnx

        return onnx.read(path)
    raise limits.Refusal(f"its format is not known. Give {_KNOWN}, or file.py:attr.")
