"""Every setting has one name, default and description: here, or in sections.py if it is part of a group."""

import math
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator, model_validator

from adapmen_ray.settings.sections import (
    EvalSettings,
    HumanSettings,
    LearnerSettings,
    Section,
    StudentSettings,
    ThresholdSettings,
    keys_as_text,
)

# Marks an environment or expert that was handed over as a Python object, and so cannot be named.
OBJECT_MARK = "python object "
# Left unset, these follow from the spaces and the expert.
RESOLVED_KEYS = (
    "student.hidden",
    "student.flatten",
    "student.centre_images",
    "student.whiten_channels",
    "student.batch_norm",
    "student.scale_actions",
    "learner.few_labels",
    "learner.soft_labels",
    "learner.lr",
    "learner.sparsity",
    "threshold.error",
    "threshold.floor",
    "threshold.caution",
)
# A run that was stored before one of these settings existed goes on with this value.
VALUES_BEFORE_THEY_EXISTED: dict[str, Any] = {
    "student.flatten": True,
    "student.centre_images": False,
    "student.whiten_channels": False,
    "student.batch_norm": False,
    "student.scale_actions": False,
    "learner.few_labels": False,
    "learner.soft_labels": False,
    "threshold.caution": 0,
}
DEFAULT_LR = 1e-3
NO_EXPERT = "none"


class EnvChoice(Section):
    """What every command that plays episodes needs."""

    env: str = Field(
        min_length=1,
        description="A Gymnasium id, `module:Id` to import the module first, or `file.py:attr` that makes one.",
    )
    env_kwargs: dict[str, Any] = Field({}, description="Keyword arguments for `gymnasium.make`.")
    seed: int = Field(
        0, ge=0, lt=2**32, description="The seed of the networks, their batches and the training episodes."
    )


class ExpertChoice(EnvChoice):
    """What every command that asks an expert needs."""

    expert: str = Field(
        min_length=1,
        description="A shipped name, a model file or folder, `package.module:attr`, `file.py:attr` or `human`.",
    )
    expert_q: str | None = Field(
        None, description="A Q to gate with instead of the expert's own: a file from `fit-q`, or any expert with a Q."
    )
    expert_vecnormalize: str | None = Field(
        None,
        description="The VecNormalize file of a Stable-Baselines3 zip or an ONNX file, or `none`. Unset, it is looked "
        "for beside a zip.",
    )
    expert_hold_constants: bool | None = Field(
        None,
        description="Inputs that were constant in those statistics stay so for the expert. Unset, they are passed on, "
        "with a warning if they move.",
    )
    expert_rescale: bool | None = Field(
        None,
        description="An ONNX file's actions are in [-1, 1], and are stretched to the environment's bounds. Unset, "
        "they are not, with a warning if it looks as if they should be.",
    )
    expert_keys: tuple[str, ...] | None = Field(
        None,
        min_length=1,
        description="The keys of a Dict observation that the expert takes, joined in this order into one vector. "
        "Unset, it sees all, or the keys that fit the width of its input.",
    )
    expert_activation: str | None = Field(
        None, description="The activation of an rsl_rl checkpoint, whose file does not say. Unset: `elu`."
    )

    @field_validator("expert_keys", mode="before")
    @classmethod
    def _keys_as_text(cls, value: Any) -> Any:
        return keys_as_text(value)


class Settings(ExpertChoice):
    """What the loop reads. `RunSettings` adds what the built-in methods define."""

    data: str | None = Field(
        None,
        description="A file from `adapmen expert record`, a run folder for its labels, or a Minari dataset as its "
        "folder or as `minari:ID`. `bc` then learns from it alone, and needs no expert.",
    )
    method: str = "adapmen"
    method_options: dict[str, Any] = Field({}, description="The options of your own method, as `method_options.name`.")
    store: Literal["takeovers", "queries"] = Field(
        "takeovers",
        description="Which steps become labels. `queries` suits an expert whose labels are free, and is `adapmen`'s "
        "default with a person. With no `label_budget` it is so on Atari too, and for a student with memory.",
    )
    steps: int = Field(
        10_000,
        ge=1,
        description="Environment steps over the whole fleet. Unset, there are at least ten for each query of a budget.",
    )
    label_budget: int | None = Field(
        None, ge=1, description="The most labels to store. A gate raises p to spread them over `steps`."
    )
    query_budget: int | None = Field(
        None,
        ge=1,
        description="The most queries in training, over the whole fleet. The student alone then decides when to ask. "
        "It implies `store=queries`, and lifts a preset's `label_budget`.",
    )
    ask: Literal["now", "later"] = Field(
        "now",
        description="`now`: the environment waits, and the expert may take over. `later`: the student drives on, and "
        "the chosen states are answered behind it.",
    )
    expert_actors: int = Field(
        0, ge=0, le=1000, description="A pool of expert actors that all rollout actors share. 0 keeps one in each."
    )
    expert_resources: dict[str, Annotated[float, Field(ge=0)]] = Field(
        {}, description="What each expert actor reserves: `expert_resources.GPU=1`, `CPU`, or a custom resource of Ray."
    )
    actors: int = Field(0, ge=0, le=10_000, description="Rollout actors. 0 runs everything in this process.")
    min_actors: int | None = Field(
        None,
        ge=1,
        description="Training waits up to `actor_timeout` for this many rollout actors. Unset, it starts with those "
        "that the cluster has room for.",
    )
    envs_per_actor: int = Field(1, ge=1, le=4096, description="Environment copies that each actor steps as a batch.")
    round_steps: int = Field(
        200,
        ge=1,
        le=1_000_000,
        description="K: fleet steps between updates of the student and p. Unless `max_lag` is 0, a round takes a K for "
        "every two actors, as far as that leaves the run 50 rounds.",
    )
    max_lag: int = Field(
        1,
        ge=0,
        le=100,
        description="Rounds that actors may sample ahead of the learner. 0 is synchronous and exactly reproducible.",
    )
    files: tuple[str, ...] = Field(
        (),
        description="Data files or folders that your code opens, to be sent to other nodes: `[maps,gains.npy]`. A file "
        "whose relative path stands whole in your code is sent anyway.",
    )
    actor_timeout: float = Field(
        600, gt=0, description="Seconds after which an actor that does not answer is replaced, or one not placed fails."
    )
    track: Literal["wandb", "mlflow"] | None = Field(
        None, description="Also send the settings and the metrics there. It needs the extra of that name."
    )
    threshold: ThresholdSettings = ThresholdSettings()
    student: StudentSettings = StudentSettings()
    learner: LearnerSettings = LearnerSettings()
    baseline: Section = Section()
    eval: EvalSettings = EvalSettings()
    human: HumanSettings = HumanSettings()

    @field_validator("files", mode="before")
    @classmethod
    def _files_as_text(cls, value: Any) -> Any:
        return keys_as_text(value)

    @model_validator(mode="before")
    @classmethod
    def _a_recording_needs_no_expert(cls, values: Any) -> Any:
        return {"expert": NO_EXPERT, **values} if isinstance(values, dict) and values.get("data") else values

    @model_validator(mode="before")
    @classmethod
    def _an_answer_that_costs_is_stored(cls, values: Any) -> Any:
        is_costly = isinstance(values, dict) and (values.get("query_budget") or values.get("ask") == "later")
        return {**values, "store": "queries"} if is_costly else values

    @model_validator(mode="before")
    @classmethod
    def _steps_leave_room_to_choose(cls, values: Any) -> Any:
        budget = values.get("query_budget") if isinstance(values, dict) else None
        if isinstance(budget, int | float) and math.isfinite(budget):
            return {"steps": max(cls.model_fields["steps"].default, 10 * int(budget)), **values}
        return values

    @model_validator(mode="after")
    def _resources_need_a_pool(self) -> "Settings":
        if self.expert_resources and not self.expert_actors:
            raise ValueError("expert_resources are those of a pool. Set expert_actors=1 or more, or drop them")
        return self

    @model_validator(mode="after")
    def _fleet_can_be_waited_for(self) -> "Settings":
        if self.actors and (self.min_actors or 0) > self.actors:
            raise ValueError(f"min_actors={self.min_actors} is more than actors={self.actors}. Lower it")
        return self

    @property
    def most_queries(self) -> int | None:
        """Under a budget of queries every answer is a label, so a budget of labels limits them too."""
        return self.query_budget and min(self.query_budget, self.label_budget or self.query_budget)

    @property
    def most_labels(self) -> int:
        return self.most_queries or self.label_budget or self.steps

    @property
    def chooses_queries(self) -> bool:
        """A first stage decides on which steps to ask."""
        return self.query_budget is not None or self.ask == "later"

    @property
    def caution(self) -> float:
        """A first stage has used novelty already, so it leaves none for the gate."""
        threshold = self.threshold
        if self.chooses_queries:
            return 0
        if threshold.caution is not None:
            return threshold.caution
        return float(threshold.rule == "relative" and threshold.floor != 0 and threshold.p is None)

    @property
    def needs_ray(self) -> bool:
        return bool(self.actors or self.expert_actors)
