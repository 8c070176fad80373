"""Fetch models from the Hugging Face Hub, named as `hf://owner/repo/file` or `hf://owner/repo@revision/file`."""

import contextlib
import glob
import re
from pathlib import Path, PurePosixPath

from adapmen_ray.errors import AdapMenError

PREFIX = "hf://"
_COMPANIONS = ("*[vV]ec*[nN]orm*.pkl", "config.yml", "*/config.yml", "*params/agent.yaml", "*_preprocessor*.pt")


def download(reference: str) -> Path:
    """Download the file and its companions into the Hub's own cache, and return the file's path."""
    parts = re.fullmatch(rf"{PREFIX}([^/@]+/[^/@]+)(?:@([^/]+))?/(.+)", reference)
    if parts is None or ".." in PurePosixPath(parts[3]).parts:
        raise AdapMenError(f"{reference} does not name a file. Write {PREFIX}owner/repo/file.")
    try:
        from huggingface_hub import snapshot_download
    except ImportError:
        raise AdapMenError(f"{reference} needs huggingface_hub. Run: pip install 'adapmen-ray[hub]'") from None
    repository, revision, name = parts.groups()

    def fetch(patterns: list[str]) -> Path:
        try:
            return Path(snapshot_download(repository, revision=revision, allow_patterns=patterns), name)
        except Exception as error:  # Those of the Hub, of its HTTP client and of the disk share no base.
            cause = str(error).strip().partition("\n")[0][:200]
            raise AdapMenError(
                f"Cannot download {reference} ({cause}). Check the name, the network and HF_TOKEN."
            ) from None

    path = fetch([glob.escape(name), *_COMPANIONS])
    if not path.is_file():
        raise AdapMenError(f"{repository} has no file {name}. Check the name.")
    if weights := _weights_kept_apart(path):
        path = fetch([glob.escape(str(PurePosixPath(name).parent / each)) for each in weights])
    return path


def _weights_kept_apart(path: Path) -> set[str]:
    """Return the files that an ONNX model names. If it is damaged, its reader says so later."""
    with contextlib.suppress(Exception), path.open("rb") as file:
        if file.read(1) == b"\x08":
            from adapmen_ray.experts.formats import onnx_data

            return onnx_data.files_of(path)
    return set()
