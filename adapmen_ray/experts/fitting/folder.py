"""Keep the folder of `adapmen expert train`: the best expert so far, and a checkpoint to resume from."""

from pathlib import Path
from typing import Any

from adapmen_ray.core.messages import Rows
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.formats import native
from adapmen_ray.experts.model import Model
from adapmen_ray.runs.files import read_arrays, write_arrays
from adapmen_ray.settings.expert_schema import ExpertTrainingSettings
from adapmen_ray.settings.secrets import without_secrets

_FORMAT = ("adapmen-expert-training", 1)
_FIXED_ON_RESUME = ("env", "env_kwargs", "reads", "seed", "discount", "buffer_size", "validation_episodes")


class TrainingFolder:
    """A TrainingFolder writes the expert and the checkpoint, and tracks the status that the checkpoint holds."""

    def __init__(self, path: Path, settings: ExpertTrainingSettings) -> None:
        self._path, self._settings = path, settings.model_dump(mode="json")
        self.expert_file, self._checkpoint = path / native.FILE_NAME, path / "training.safetensors"
        self.status: dict[str, Any] = {"episodes": 0, "validated_at": 0, "return": None, "best_return": None}
        if self.expert_file.exists() and not self._checkpoint.exists():
            raise AdapMenError(
                f"{path} already holds an expert, and no checkpoint to go on from. Choose another --out."
            )

    def open(self) -> Rows:
        """Make the folder, and return the arrays of its checkpoint if it has one."""
        self._path.mkdir(parents=True, exist_ok=True)
        if not self._checkpoint.exists():
            return {}
        arrays, header = read_arrays(self._checkpoint, *_FORMAT)
        for key in _FIXED_ON_RESUME:
            began_with = without_secrets(header["settings"].get(key, ExpertTrainingSettings.model_fields[key].default))
            if began_with != self._settings[key]:
                raise AdapMenError(
                    f"{self._path} was started with {key}={began_with}. "
                    "Set that to go on with it, or choose another --out."
                )
        self.status = header["status"]
        return arrays

    def is_due(self, steps_done: int, every: int) -> bool:
        return bool(steps_done // every > self.status["validated_at"] // every)

    def is_behind(self, steps_done: int) -> bool:
        return steps_done > self.status["validated_at"] or not self.expert_file.exists()

    def save(self, steps_done: int, mean_return: float, model: Model, checkpoint: Rows) -> None:
        best = self.status["best_return"]
        # On a tie the later model wins, because its Q has had longer to settle.
        improved = best is None or mean_return >= best or not self.expert_file.exists()
        best = mean_return if improved else best
        self.status |= {"validated_at": steps_done, "return": mean_return, "best_return": best}
        about: dict[str, Any] = {"settings": self._settings, "status": self.status}
        if improved:
            native.write(self.expert_file, model, about)
        write_arrays(self._checkpoint, checkpoint, *_FORMAT, **about)
