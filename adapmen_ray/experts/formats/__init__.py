"""This package reads model files. No reader runs code from the file, or needs the library that wrote it."""

import zipfile
from pathlib import Path
from typing import Any

from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.formats import native, zoo
from adapmen_ray.experts.formats.limits import ONLY_FOR_FILES, FileOptions, Refusal, check_size
from adapmen_ray.runs import student_file

_KNOWN = (
    "a Stable-Baselines3 zip, a CleanRL DQN state dict, a checkpoint of rsl_rl, skrl or RLlib, an ONNX policy "
    "or one of our safetensors files"
)
_RLLIB_MARKS = ("rllib_checkpoint.json", "class_and_ctor_args.pkl")


def read_model(path: Path, options: FileOptions | None = None) -> Any:
    """Read a model file, whose format is told from its content.

    The result has `bind(observation_space, action_space)`.
    """
    options = options or FileOptions()
    if path.is_dir():
        path = _model_in(path)
    try:
        if path.is_dir():
            return _read_rllib(path, options)
        check_size(path.stat().st_size)
        return _read(path, options)
    except AdapMenError:
        raise
    except Refusal as refusal:
        raise AdapMenError(f"Cannot load {path}: {refusal}") from None
    except Exception as error:  # Parsers of foreign bytes fail in every way there is.
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"
        raise AdapMenError(f"Cannot load {path}: it is damaged or cut short ({cause}). Copy it again.") from None


def _model_in(folder: Path) -> Path:
    """Return the folder's model file, or the folder itself if RLlib wrote it."""
    if inside := [folder / name for name in (native.FILE_NAME, student_file.FILE_NAME) if (folder / name).is_file()]:
        return inside[0]
    if any((folder / name).is_file() for name in _RLLIB_MARKS):
        return folder
    if found := zoo.model_in(folder):
        return found
    if trials := sorted(folder.glob(f"checkpoint_*/{_RLLIB_MARKS[0]}")):
        raise AdapMenError(f"The folder {folder} holds checkpoints. Name one, as in expert={trials[-1].parent}.")
    raise AdapMenError(f"The folder {folder} holds no expert and no student. Name the model file itself.")


def _read_rllib(folder: Path, options: FileOptions) -> Any:
    if options != FileOptions():
        raise Refusal(ONLY_FOR_FILES)
    from adapmen_ray.experts.formats import rllib

    return rllib.read(folder)


def _read(path: Path, options: FileOptions) -> Any:
    with path.open("rb") as file:
        start = file.read(16)
    members = zipfile.ZipFile(path).namelist() if start.startswith(b"PK") else []
    names, is_safetensors = {name.rpartition("/")[2] for name in members}, start[8:9] == b"{"
    if start.startswith(b"\x08") and not is_safetensors:
        from adapmen_ray.experts.formats import onnx

        return onnx.read(path, options)
    if options.rescale is not None:
        raise Refusal("only an ONNX file takes expert_rescale. Drop that setting.")
    if "policy.pth" in names:
        from adapmen_ray.experts.formats import sb3

        return sb3.read_zip(path, options)
    if options != FileOptions():
        raise Refusal(ONLY_FOR_FILES)
    if "constants.pkl" in names:
        raise Refusal(
            "it is TorchScript, which is code, and loading it would run that. Export the model to ONNX. If you trust "
            "the file, write `expert = torch.jit.load(...)` in a file of your own, and give expert=file.py:expert."
        )
    if path.suffix != ".pt" and (path.parent / _RLLIB_MARKS[1]).is_file() and not is_safetensors:
        raise Refusal(f"it is one file of an RLlib checkpoint. Give the folder, as in expert={path.parent}.")
    if is_safetensors:
        return native.read(path)
    if start.startswith(b"\x80") or any(name.endswith("data.pkl") for name in members):
        from adapmen_ray.experts.formats import rsl_rl, skrl, state_dict

        saved = state_dict.load_tensors(path.read_bytes())
        reader = next((each.read for each in (rsl_rl, skrl) if each.wrote(saved)), state_dict.read_cleanrl)
        return reader(path, saved)
    raise Refusal(f"its format is not known. Give {_KNOWN}, or file.py:attr.")
