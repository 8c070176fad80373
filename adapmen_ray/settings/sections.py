"""These are the groups of settings: `threshold`, `student`, `learner`, `eval` and `human`."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

Width = Annotated[int, Field(ge=1, le=8192)]


def keys_as_text(value: Any) -> Any:
    if isinstance(value, str | int):
        value = [key.strip() for key in str(value).split(",")]
    return [str(key) for key in value] if isinstance(value, list | tuple) else value


Names = Annotated[tuple[str, ...], BeforeValidator(keys_as_text)]  # They may also be given as `a,b`.
Keys = Annotated[tuple[str, ...], Field(min_length=1), BeforeValidator(keys_as_text)]


class Section(BaseModel):
    """A section is a group of settings. It refuses keys that it does not know."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_booleans(cls, value: Any, info: Any) -> Any:
        # Pydantic would read `actors: yes` as one actor.
        if isinstance(value, bool) and cls.model_fields[info.field_name].annotation not in (bool, bool | None):
            raise ValueError("true and false are not values of this setting")
        if isinstance(value, int) and abs(value) >= 2**63:
            raise ValueError("that number is too large")
        return value


class ThresholdSettings(Section):
    """These settings say how p is set."""

    rule: Literal["relative", "lagged", "solved", "held", "fixed"] = Field(
        "relative",
        description="How the threshold p is set. `lagged` is the paper's p = δ·ε_b·H, from the measured δ. `solved` "
        "solves that equation on the gate's recent scores. `relative` does so in units of their mean positive value. "
        "`held` keeps the takeover rate at `threshold.delta`. `fixed` keeps `threshold.p`.",
    )
    p: float | None = Field(
        None,
        ge=0,
        description="The first p, or the only one under the `fixed` rule. By default the expert drives until the "
        "first update. With a Q it is in the unit of Q, so giving it selects a gate that scores in that unit.",
    )
    delta: float = Field(
        0.2,
        gt=0,
        lt=1,
        description="The share of steps on which the expert takes over, under the `held` rule and for `random-gate`.",
    )
    horizon: int = Field(
        100,
        ge=1,
        description="The number of steps for which a mistake is taken to matter, which is the paper's H. It is less "
        "than the length of an episode. A larger value gives a larger p and fewer takeovers.",
    )
    window: int = Field(
        1000, ge=1, description="The number of recent steps from which the rule sets p, rounded up to whole rounds."
    )
    error: Literal["mse", "kl"] | None = Field(
        None,
        description="How the student's error ε_b is measured for continuous actions: as the squared error (`mse`), or "
        "as the bound √KL (`kl`). The default is `kl` with the surrogate gate or the `relative` rule, and otherwise "
        "`mse`.",
    )
    floor: float | None = Field(
        None,
        ge=0,
        description="For continuous actions and an expert with a Q, the score is at least this many times the mean "
        "loss for an action that far from the expert's. The default is 1 under the `relative` rule, and otherwise 0, "
        "which gives the paper's gate.",
    )
    caution: float | None = Field(
        None,
        ge=0,
        description="For continuous actions and an expert with a Q, a value above 0 selects the `cautious` gate, "
        "whose score is up to this share larger in novel states. The default is 1 under the `relative` rule with a "
        "floor and no `threshold.p`, and otherwise 0. It has no effect under `query_budget`.",
    )
    spread: float = Field(
        1.0,
        gt=0,
        description="The standard deviation that KL assumes for continuous actions, in the action's unit.",
    )

    @model_validator(mode="after")
    def _fixed_needs_p(self) -> "ThresholdSettings":
        if self.rule == "fixed" and self.p is None:
            raise ValueError("the fixed rule needs a value. Set threshold.p")
        return self


class StudentSettings(Section):
    """These settings say what the student sees, and shape its network."""

    keys: Keys | None = Field(
        None,
        description="The keys of a Dict observation, or the positions in a Tuple, that the student may see, as in "
        "`student.keys=[camera,hand]`. The expert sees all of them.",
    )
    module: str | None = Field(
        None,
        description="Your own network, as `file.py:attr` or `package.module:attr`. It is called as "
        "`attr(observation_space, outputs)` and returns a torch module.",
    )
    memory: Literal["gru"] | Annotated[int, Field(ge=1, le=256)] | None = Field(
        None,
        description="Give the student a memory, for tasks in which one observation does not tell enough. Set `gru`, "
        "or the number of past observations that it sees.",
    )
    memory_size: Width = Field(128, description="The width of the GRU.")
    last_action: bool = Field(
        False, description="Whether a student with memory also sees the action that was executed last."
    )
    init: str | None = Field(
        None,
        description="An earlier student to start from, as a run folder or its file. The new student keeps that one's "
        "network settings.",
    )
    hidden: tuple[Width, ...] | None = Field(
        None,
        max_length=16,
        description="The widths of the hidden layers. The run's profile gives the default.",
    )
    normalize: bool = Field(True, description="Whether the student standardises its observations itself.")
    centre_images: bool | None = Field(
        None,
        description="Whether `student.normalize` also subtracts the mean frame from images and divides by their "
        "deviation. The default is true.",
    )
    whiten_channels: bool | None = Field(
        None,
        description="Whether centred images also have their channels decorrelated, so that the differences between "
        "stacked frames or colours count as much as what they share. The default is true.",
    )
    batch_norm: bool | None = Field(
        None,
        description="Whether the hidden layers of the built-in network have batch normalisation. It does not work "
        "with memory. The default is true for images with Discrete actions, in batches of 16 or more.",
    )
    scale_actions: bool | None = Field(
        None,
        description="Whether `student.normalize` also scales unbounded actions to the size of the expert's. The "
        "default is true.",
    )
    centre_actions: bool | None = Field(
        None,
        description="Whether `student.normalize` also makes the network learn each continuous action as a difference "
        "from the labels' mean, or from a linear fit that nearly explains it. The action's unit in the loss and the "
        "gate is then twice the deviation of that difference, and otherwise half of its range. The default is true.",
    )
    smooth: bool | None = Field(
        None,
        description="Whether the built-in network has SiLU in place of ReLU, if it has neither images nor memory. The "
        "default is true.",
    )
    phase_inputs: bool | None = Field(
        None,
        description="Whether the learner also trains a student with close-ups of the places where the expert changes "
        "phase, and keeps it if it predicts new labels better. The default is true for the built-in network on 2 to 64 "
        "inputs, with no images, no memory, and an expert to ask.",
    )
    flatten: bool | None = Field(
        None,
        description="Whether to flatten images of floats, and any image in a Dict or Tuple. By default each gets "
        "convolutions.",
    )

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
    """These settings say how the student is trained."""

    few_labels: bool | None = Field(
        None,
        description="Whether to train as suits few labels: with weight decay, averaged weights, and as much dropout as "
        "new labels call for. The run's profile gives the default.",
    )
    soft_labels: bool | None = Field(
        None,
        description="For Discrete actions, whether the student also learns how much worse each other action is, from "
        "the expert's Q or its distribution. The default is true for images.",
    )
    shift: int = Field(
        0,
        ge=0,
        le=16,
        description="The most pixels by which images are moved at random in training. Leave it at 0 where the exact "
        "position in the frame decides the action.",
    )
    lr: float | None = Field(
        None,
        gt=0,
        description="Adam's learning rate. The run's profile gives the default.",
    )
    decay: float = Field(
        0.33, ge=0, le=1, description="The last share of `steps`, over which the learning rate falls to a twentieth."
    )
    huber: float | None = Field(
        0.1,
        gt=0,
        description="For continuous actions, errors of more than this many units count linearly in the loss. "
        "With null, all errors are squared.",
    )
    sparsity: float | None = Field(
        None,
        ge=0,
        description="How strongly the student is pushed to ignore inputs, by a group lasso on its first layer. The "
        "default is twice the number of inputs divided by the budget or the steps, up to 1. With images it is 0.",
    )
    batch_size: int = Field(
        128,
        ge=1,
        le=65536,
        description="The number of labels in each gradient step.",
    )
    sequence: int = Field(
        32,
        ge=2,
        le=4096,
        description="The number of steps in each sequence on which a GRU trains. It must span from a cue to its first "
        "use.",
    )
    updates: int = Field(
        100,
        ge=1,
        description="The number of gradient steps for every `round_steps` environment steps. The default is fewer "
        "under a `query_budget`, and more with many copies.",
    )
    opening_updates: int = Field(
        0,
        ge=0,
        description="Above 0, the first three rounds have only one, two and four steps of each copy, and at least this "
        "many gradient steps each. The default is 75 with 256 copies or more, unless a budget or "
        "`round_steps` is given.",
    )
    start: int = Field(0, ge=0, description="The number of environment steps before the first update.")
    buffer_size: int = Field(
        50_000,
        ge=1,
        description="The number of newest labels on which the learner trains. Without images, the default grows to "
        "hold a `query_budget` of up to 200,000.",
    )
    device: Literal["auto", "cpu", "gpu"] = Field(
        "auto", description="Where the learner runs: `cpu`, `gpu`, or `auto`, which takes a GPU when there is one."
    )


class EvalSettings(Section):
    """These settings are for validation during training, and for the test after it."""

    episodes: int | None = Field(
        None,
        ge=0,
        le=100_000,
        description="The number of test episodes that the student and the expert each play after training. With 0 "
        "there is no test. Unset, both play `eval.default_episodes`, and with a requirement the student plays 400, or "
        "all that the task has.",
    )
    default_episodes: int = Field(
        20, ge=1, le=100_000, description="The length of the test where `eval.episodes` is unset. A preset may set it."
    )
    points: int = Field(
        8,
        ge=0,
        le=1000,
        description="The number of validations during training, which give the learning curve. With `actors=0` and a "
        "batched simulator of 32 copies or more, the default is as many as leave each copy four episodes between them.",
    )
    point_episodes: int = Field(5, ge=1, le=100_000, description="The number of episodes in each validation.")
    max_steps: int = Field(
        100_000, ge=1, description="The step at which evaluation ends an episode, for environments with no time limit."
    )
    expert: bool = Field(
        True,
        description="Whether the expert plays the test episodes and the clip. Under a `query_budget`, and for a policy "
        "server, the default is false unless `require.share` needs it.",
    )
    clip: bool = Field(True, description="Whether to record a clip for the report, if the environment can render.")
    split_by: str | None = Field(
        None,
        description="A key of `info` by which to split the test results, such as a task's name. An episode is grouped "
        "by the last value that it reported.",
    )

    @property
    def expert_episodes(self) -> int:
        """Return how many test episodes the expert plays, if it plays at all."""
        return self.default_episodes if self.episodes is None else self.episodes


class HumanSettings(Section):
    """These settings are for the console."""

    port: int = Field(
        0,
        ge=0,
        le=65535,
        description="The port of the console on 127.0.0.1, for `expert=human`. With 0, a free one is taken.",
    )
