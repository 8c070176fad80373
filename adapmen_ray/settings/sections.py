"""The groups of settings: `threshold`, `student`, `learner`, `eval` and `human`."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

Width = Annotated[int, Field(ge=1, le=8192)]


def keys_as_text(value: Any) -> Any:
    if isinstance(value, str | int):
        value = [key.strip() for key in str(value).split(",")]
    return [str(key) for key in value] if isinstance(value, list | tuple) else value


class Section(BaseModel):
    """A group of settings. It refuses keys that it does not know."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_booleans(cls, value: Any, info: Any) -> Any:
        # Pydantic would read `actors: yes` as one actor.
        if isinstance(value, bool) and cls.model_fields[info.field_name].annotation not in (bool, bool | None):
            raise ValueError("true and false are not values of this setting")
        return value


class ThresholdSettings(Section):
    """How p is set."""

    rule: Literal["relative", "lagged", "solved", "held", "fixed"] = Field(
        "relative",
        description="How p follows the fleet. `lagged`: p = δ·ε_b·H from the measured δ. `solved`: the p that "
        "satisfies that equation on recent D_Q. `relative`: the same, with D_Q in units of its mean positive value. "
        "`held`: the p that gives `threshold.delta`. `fixed`: `threshold.p`.",
    )
    p: float | None = Field(
        None,
        ge=0,
        description="The first p, or the only one under `fixed`. Unset, the expert drives until the first update.",
    )
    delta: float = Field(0.2, gt=0, lt=1, description="The takeover rate of the `held` rule and of `random-gate`.")
    horizon: int = Field(
        100,
        ge=1,
        description="H: for how many steps a mistake is taken to matter, which is less than the episode's length. "
        "p grows with it.",
    )
    window: int = Field(1000, ge=1, description="The rule looks at the last rounds that cover this many steps.")
    error: Literal["mse", "kl"] | None = Field(
        None,
        description="ε_b for continuous actions: the squared error, or the bound √KL. "
        "Unset, it is `kl` for the surrogate and for the `relative` rule, and otherwise `mse`.",
    )
    floor: float | None = Field(
        None,
        ge=0,
        description="The Q gate on continuous actions: D_Q is at least this many times the fleet's mean loss for an "
        "action that far from the expert's. 0 is the paper's gate. Unset: 1 under the `relative` rule, otherwise 0.",
    )
    caution: float | None = Field(
        None,
        ge=0,
        description="The Q gate on continuous actions: above 0, D_Q is in half-ranges of the action, and up to this "
        "share larger in novel states. Unset: 1 under the `relative` rule, with a floor and no `threshold.p`, and "
        "otherwise 0. It does not apply under a `query_budget`.",
    )
    spread: float = Field(
        1.0, gt=0, description="The deviation that KL assumes for continuous actions, in half-ranges of the action."
    )

    @model_validator(mode="after")
    def _fixed_needs_p(self) -> "ThresholdSettings":
        if self.rule == "fixed" and self.p is None:
            raise ValueError("the fixed rule needs a value. Set threshold.p")
        return self


class StudentSettings(Section):
    """What the student sees, and its network."""

    keys: tuple[str, ...] | None = Field(
        None,
        min_length=1,
        description="The keys of a Dict observation, or the positions in a Tuple, that the student sees: `[a,b]`. "
        "The expert sees all.",
    )
    module: str | None = Field(
        None,
        description="Your own network, as `file.py:attr` or `package.module:attr`. `attr(observation_space, outputs)` "
        "returns a torch module.",
    )
    memory: Literal["gru"] | Annotated[int, Field(ge=1, le=256)] | None = Field(
        None, description="`gru`, or how many past observations the student sees beside the present one."
    )
    memory_size: Width = Field(128, description="The width of the GRU.")
    last_action: bool = Field(False, description="A student with memory also sees the action that was executed last.")
    init: str | None = Field(
        None, description="An earlier student to start from: a run folder or its file. Its network's settings apply."
    )
    hidden: tuple[Width, ...] | None = Field(
        None,
        max_length=16,
        description="Hidden layers' widths. Unset: three of 64 up to 8 inputs, two of 256 for images, else two of 128, "
        "or three under `learner.few_labels`.",
    )
    normalize: bool = Field(True, description="Standardise vector observations, inside the student.")
    centre_images: bool | None = Field(
        None,
        description="Under `normalize`, take the mean frame from images and divide by their deviation. Unset: true.",
    )
    whiten_channels: bool | None = Field(
        None,
        description="Under `centre_images`, also decorrelate an image's channels, so that the differences between "
        "stacked frames or colours count as much as what they share. Unset: true.",
    )
    batch_norm: bool | None = Field(
        None,
        description="Batch normalisation in the hidden layers of our own network, without memory. Unset, it is true "
        "for images with Discrete actions, in batches of 16 or more.",
    )
    scale_actions: bool | None = Field(
        None,
        description="Under `normalize`, learn and measure unbounded actions in units of the expert's own. Unset: true.",
    )
    flatten: bool | None = Field(
        None, description="Flatten images of floats, and any image in a Dict or Tuple. Unset, each gets convolutions."
    )

    @field_validator("keys", mode="before")
    @classmethod
    def _keys_as_text(cls, value: Any) -> Any:
        return keys_as_text(value)

    @field_validator("memory", mode="wrap")
    @classmethod
    def _one_message_for_both_kinds(cls, value: Any, check: Any) -> Any:
        try:
            return check(value)
        except ValueError:
            raise ValueError("give gru, or a number of past observations from 1 to 256") from None

    @model_validator(mode="after")
    def _last_action_needs_memory(self) -> "StudentSettings":
        if self.last_action and not (self.memory or self.init):
            raise ValueError("last_action is part of a memory. Set student.memory=gru, or to a number")
        return self


class LearnerSettings(Section):
    """How the student is trained."""

    few_labels: bool | None = Field(
        None,
        description="Train as suits few labels: with weight decay, averaged weights and a loss that tanh cannot "
        "flatten. Unset, it is true for our own network on vectors, under a budget or with memory.",
    )
    soft_labels: bool | None = Field(
        None,
        description="Discrete actions: also learn how much worse each other action is, from the expert's Q or its "
        "distribution. Unset, it is true for images.",
    )
    shift: int = Field(
        0,
        ge=0,
        le=16,
        description="Images are moved at random by up to this many pixels in training. Leave it at 0 where the "
        "exact position in the frame decides the action.",
    )
    lr: float | None = Field(
        None,
        gt=0,
        description="Adam's learning rate. Unset: 0.001, 0.005 under `few_labels`, or 0.0003 with `student.init`.",
    )
    decay: float = Field(
        0.33, ge=0, le=1, description="The last share of `steps`, over which the rate falls to a twentieth."
    )
    huber: float | None = Field(
        0.1,
        gt=0,
        description="Continuous actions: errors past this many half-ranges count linearly. With null, all are squared.",
    )
    sparsity: float | None = Field(
        None,
        ge=0,
        description="How strongly the student is pushed to ignore inputs: a group lasso on its first layer. "
        "Unset: 1 for vectors of more than 32 inputs, otherwise 0. Under `few_labels`: twice the inputs over the "
        "budget, up to 1.",
    )
    batch_size: int = Field(128, ge=1, le=65536, description="Labels per gradient step.")
    sequence: int = Field(
        32,
        ge=2,
        le=4096,
        description="A GRU trains on runs of this many steps. It must span from a cue to its first use.",
    )
    updates: int = Field(100, ge=1, description="Gradient steps per `round_steps` environment steps.")
    start: int = Field(0, ge=0, description="Environment steps before the first update.")
    buffer_size: int = Field(50_000, ge=1, description="The learner trains on this many of the newest labels.")
    device: Literal["auto", "cpu", "gpu"] = Field("auto", description="`auto` takes a GPU when there is one.")


class EvalSettings(Section):
    """Validation during training, and the test after it."""

    episodes: int = Field(
        20,
        ge=0,
        le=100_000,
        description="Episodes of the final evaluation, for the student and the expert. 0 skips it.",
    )
    points: int = Field(8, ge=0, le=1000, description="Validations during training, evenly spaced over `steps`.")
    point_episodes: int = Field(5, ge=1, le=100_000, description="Episodes per validation.")
    max_steps: int = Field(
        100_000, ge=1, description="Evaluation cuts an episode here, for environments with no time limit."
    )
    expert: bool = Field(True, description="With false, the expert plays no test episodes and no clip.")
    clip: bool = Field(True, description="Record a clip for the report, where the environment renders.")


class HumanSettings(Section):
    """The console."""

    port: int = Field(
        0, ge=0, le=65535, description="`expert=human`: the console's port on 127.0.0.1. 0 takes a free one."
    )
