"""Every setting, with its one name, default and description."""

import math
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

# Marks an environment or expert that was handed over as a Python object, and so cannot be named.
OBJECT_MARK = "python object "
# Left unset, these follow from the spaces and the expert.
RESOLVED_KEYS = (
    "student.hidden",
    "student.flatten",
    "student.centre_images",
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
    "learner.few_labels": False,
    "learner.soft_labels": False,
    "threshold.caution": 0,
}
DEFAULT_LR = 1e-3
NO_EXPERT = "none"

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
    flatten: bool | None = Field(
        None, description="Flatten the images in a Dict or Tuple with its other parts. Unset, each gets convolutions."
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
        description="A file from `adapmen expert record`, or a run folder for its labels. `bc` then learns from it "
        "alone, and needs no expert.",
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
    actor_timeout: float = Field(
        600, gt=0, description="Seconds after which an actor that does not answer is replaced, or one not placed fails."
    )
    threshold: ThresholdSettings = ThresholdSettings()
    student: StudentSettings = StudentSettings()
    learner: LearnerSettings = LearnerSettings()
    baseline: Section = Section()
    eval: EvalSettings = EvalSettings()
    human: HumanSettings = HumanSettings()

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
