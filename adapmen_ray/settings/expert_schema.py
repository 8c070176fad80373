"""Define the settings of the `adapmen expert` commands."""

from typing import Literal

from pydantic import Field, model_validator

from adapmen_ray.settings.data_columns import DATA_COLUMNS_HELP, DataColumns
from adapmen_ray.settings.schema import EnvChoice, ExpertChoice
from adapmen_ray.settings.sections import HumanSettings


class RecordSettings(ExpertChoice):
    """These are the settings of `adapmen expert record`."""

    episodes: int = Field(5, ge=1, le=100_000, description="Training episodes to record.")
    max_steps: int = Field(100_000, ge=1, description="An episode is cut here, for environments with no time limit.")
    human: HumanSettings = HumanSettings()


class FitSettings(ExpertChoice):
    """These are the settings of `adapmen expert fit-q`."""

    env: str = Field("", description="A Gymnasium id, for perturbed rollouts or for the spaces of a log.")
    expert: str = Field("", description="The expert whose Q is fitted on perturbed rollouts.")
    data: str | None = Field(
        None, description="A file from `adapmen expert record`, a Minari dataset or a log, for fitting by CQL instead."
    )
    data_columns: DataColumns = Field({}, description=DATA_COLUMNS_HELP)
    steps: int = Field(100_000, ge=100, description="Perturbed rollouts: environment steps.")
    updates: int = Field(10_000, ge=100, description="Gradient steps for each network.")
    discount: float = Field(0.97, gt=0, lt=1, description="γ.")
    conservatism: float = Field(1.0, gt=0, description="CQL: α, the weight on lowering actions outside the data.")

    @model_validator(mode="after")
    def _has_a_source(self) -> "FitSettings":
        if self.data is None and not (self.env and self.expert):
            raise ValueError("There is nothing to fit on. Give data=FILE for CQL, or env= and expert= for rollouts")
        return self


class ExpertTrainingSettings(EnvChoice):
    """These are the settings of `adapmen expert train`."""

    reads: Literal["observation", "ram"] = Field(
        "observation",
        description="`ram` trains an Atari expert on the console's RAM, which is far quicker.",
    )
    steps: int | None = Field(
        None,
        ge=1,
        description="Environment steps. Unset: 20,000 for SAC, 60,000 for DQN and 1,000,000 on images or RAM.",
    )
    lr: float | None = Field(
        None, gt=0, description="Adam's learning rate. Unset: 1e-3, 1e-4 on images and 5e-4 on RAM."
    )
    discount: float = Field(0.99, gt=0, lt=1, description="γ.")
    buffer_size: int = Field(100_000, ge=1, description="Transitions kept for replay.")
    validations: int = Field(20, ge=1, description="Validations and checkpoints, evenly spaced over `steps`.")
    validation_episodes: int = Field(10, ge=1, le=100, description="Episodes per validation.")
    max_steps: int = Field(100_000, ge=1, description="An episode is cut here, for environments with no time limit.")
