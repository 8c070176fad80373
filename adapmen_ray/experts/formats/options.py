"""What the user says about a model file, where the file itself does not."""

from dataclasses import dataclass
from pathlib import Path

NO_STATISTICS = "none"
ONLY_FOR_FILES = (
    "only a Stable-Baselines3 zip or an ONNX file takes expert_vecnormalize, expert_hold_constants or expert_rescale. "
    "Drop that setting."
)


@dataclass(frozen=True)
class FileOptions:
    """FileOptions holds the `expert_` settings of the same names, which say what a model file itself does not."""

    vecnormalize: str | None = None
    rescale: bool | None = None
    hold_constants: bool | None = None

    @property
    def statistics_file(self) -> Path | None:
        return None if self.vecnormalize in (None, NO_STATISTICS) else Path(str(self.vecnormalize)).expanduser()
