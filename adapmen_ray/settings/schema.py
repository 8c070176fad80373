"""Every setting, with its one name, default and description."""

from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

# Marks an environment or expert that was handed over as a Python object, and so cannot be named.
OBJECT_MARK = "python object "
# Left unset, these follow from the spaces and the expert.
RESOLVED_KEYS = ("student.hidden", "learner.sparsity", "threshold.error", "threshold.floor")
NO_EXPERT = "none"
HUMAN = "human"
ATARI_NAMES = tuple(f"atari-{game}" for game in ("pong", "mspacman", "beamrider", "demonattack", "qbert", "enduro"))
# These win over a file or folder of the same name.
SHIPPED_NAMES = ("cartpole", "metadrive", "metadrive-idm", HUMAN, *ATARI_NAMES)

Width = Annotated[int, Field(ge=1, le=8192)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @field_validator("*", mode="before")
    @classmethod
    def _refuse_booleans(cls, value: Any, info: Any) -> Any:
        # Pydantic would read `actors: yes` as one actor.
        if isinstance(value, bool) and cls.model_fields[info.field_name].annotation is not bool:
            raise ValueError("true and false are not values of this setting")
        return value


class ThresholdSettings(Section):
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
    horizon: int = Field(100, ge=1, description="H. It is not the episode length.")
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
    spread: float = Field(
        1.0, gt=0, description="The deviation that KL assumes for continuous actions, in half-ranges of the action."
    )

    @model_validator(mode="after")
    def _fixed_needs_p(self) -> "ThresholdSettings":
        if self.rule == "fixed" and self.p is None:
            raise ValueError("the fixed rule needs a value. Set threshold.p")
        return self


class StudentSettings(Section):
    hidden: tuple[Width, ...] | None = Field(
        None,
        max_length=16,
        description="Hidden layers' widths. Unset: three of 64 up to 8 inputs, two of 256 for images, else two of 128.",
    )
    normalize: bool = Field(True, description="Standardise vector observations, inside the student.")


class LearnerSettings(Section):
    lr: float = Field(1e-3, gt=0, description="Adam's learning rate.")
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
        "Unset: 1 for vectors of more than 32 inputs, otherwise 0.",
    )
    batch_size: int = Field(128, ge=1, le=65536, description="Labels per gradient step.")
    updates: int = Field(100, ge=1, description="Gradient steps per `round_steps` environment steps.")
    start: int = Field(0, ge=0, description="Environment steps before the first update.")
    buffer_size: int = Field(50_000, ge=1, description="The learner trains on this many of the newest labels.")
    device: Literal["auto", "cpu", "gpu"] = Field("auto", description="`auto` takes a GPU when there is one.")


class BaselineSettings(Section):
    ramp: float = Field(
        0.0,
        ge=0,
        le=1,
        description="`dagger`: the share of `steps` over which β falls from 1 to 0, after the first round.",
    )
    distance: float = Field(
        0.3, gt=0, description="`ensemble-dagger`, `hg-dagger`: the expert takes over at this distance from its action."
    )
    doubt: float = Field(0.1, gt=0, description="`ensemble-dagger`: and at this deviation between the members.")
    switch_rate: float = Field(
        0.01, gt=0, lt=1, description="`thrifty-dagger`: the share of states that count as novel, and as risky."
    )
    actor_lr: float = Field(1e-5, gt=0, description="`valuedice`: the student's learning rate.")


class EvalSettings(Section):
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
    clip: bool = Field(True, description="Record a clip for the report, where the environment renders.")


class HumanSettings(Section):
    port: int = Field(
        0, ge=0, le=65535, description="`expert=human`: the console's port on 127.0.0.1. 0 takes a free one."
    )


class EnvChoice(Section):
    env: str = Field(min_length=1, description="A Gymnasium id, or `module:Id` to import the module first.")
    env_kwargs: dict[str, Any] = Field({}, description="Keyword arguments for `gymnasium.make`.")
    seed: int = Field(
        0, ge=0, lt=2**32, description="The seed of the networks, their batches and the training episodes."
    )


class ExpertChoice(EnvChoice):
    expert: str = Field(
        min_length=1,
        description="A shipped name, a model file or folder, `package.module:attr`, `file.py:attr` or `human`.",
    )
    expert_q: str | None = Field(
        None, description="A Q to gate with instead of the expert's own: a file from `fit-q`, or any expert with a Q."
    )
    expert_vecnormalize: str | None = Field(
        None, description="The vecnormalize.pkl of a Stable-Baselines3 expert. Unset, it is looked for beside the zip."
    )


MethodName = Literal[
    "adapmen",
    "adapmen-pi",
    "bc",
    "dagger",
    "ensemble-dagger",
    "hg-dagger",
    "thrifty-dagger",
    "valuedice",
    "random-gate",
]


class Settings(ExpertChoice):
    data: str | None = Field(
        None,
        description="A file from `adapmen expert record`, or a run folder for its labels. `bc` then learns from it "
        "alone, and needs no expert.",
    )
    method: MethodName = Field(
        "adapmen",
        description="`adapmen` gates on the Q gap, or on the surrogate if the expert has no Q. `adapmen-pi` always "
        f"gates on the surrogate. The baselines are {', '.join(f'`{name}`' for name in get_args(MethodName)[2:])}.",
    )
    store: Literal["takeovers", "queries"] = Field(
        "takeovers",
        description="Which steps become labels. `queries` suits an expert whose labels are free, and is `adapmen`'s "
        "default with a person.",
    )
    steps: int = Field(10_000, ge=1, description="Environment steps over the whole fleet.")
    label_budget: int | None = Field(
        None, ge=1, description="The most labels to store. A gate raises p to spread them over `steps`."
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
    baseline: BaselineSettings = BaselineSettings()
    eval: EvalSettings = EvalSettings()
    human: HumanSettings = HumanSettings()

    @property
    def has_person(self) -> bool:
        return self.expert == HUMAN and self.data is None

    @model_validator(mode="before")
    @classmethod
    def _a_recording_needs_no_expert(cls, values: Any) -> Any:
        return {"expert": NO_EXPERT, **values} if isinstance(values, dict) and values.get("data") else values

    @model_validator(mode="after")
    def _fits_the_method(self) -> "Settings":
        if self.data and self.method != "bc":
            raise ValueError("Only BC learns from a recording. Set method=bc, or drop data")
        if self.store == "queries" and self.method in ("thrifty-dagger", "valuedice"):
            raise ValueError(f"{self.method} queries the expert only when it takes over. Set store=takeovers")
        return self
