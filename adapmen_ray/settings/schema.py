"""Every setting has one name, default and description: here, or in sections.py if it is part of a group."""

from typing import Annotated, Any, Literal

from pydantic import Field, PlainSerializer, field_validator, model_validator

from adapmen_ray.settings.data_columns import DATA_COLUMNS_HELP, DataColumns
from adapmen_ray.settings.requirements import RequireSettings
from adapmen_ray.settings.secrets import without_secrets
from adapmen_ray.settings.sections import (
    EvalSettings,
    HumanSettings,
    Keys,
    LearnerSettings,
    Names,
    Section,
    StudentSettings,
    ThresholdSettings,
)

# Marks an environment or expert that was handed over as a Python object, and so cannot be named.
OBJECT_MARK = "python object "
# The help and the docs show these first, and the rest as advanced.
COMMON_KEYS = (
    *("env", "env_kwargs", "expert", "method", "steps", "query_budget"),
    *("actors", "envs_per_actor", "student.keys", "student.memory", "eval.episodes", "seed"),
)
# Left unset, these follow from the spaces and the expert. recipe.py has the rules.
RESOLVED_KEYS = (
    "student.hidden",
    "student.flatten",
    "student.centre_images",
    "student.whiten_channels",
    "student.batch_norm",
    "student.scale_actions",
    "student.centre_actions",
    "student.smooth",
    "student.phase_inputs",
    "learner.few_labels",
    "learner.soft_labels",
    "learner.lr",
    "learner.sparsity",
    "threshold.error",
    "threshold.floor",
    "threshold.caution",
)
DEFAULT_STEPS, MOST_ROUND_STEPS = 10_000, 1_000_000
NO_EXPERT = "none"

# Everything that is stored or sent to a tracker is dumped as JSON, so no secret leaves the process that way.
OwnSettings = Annotated[dict[str, Any], PlainSerializer(lambda values: without_secrets(values), when_used="json")]


def is_address(expert: str) -> bool:
    """Say whether this name of an expert is the address of a policy server."""
    return expert.lower().startswith(("ws://", "wss://"))


class EnvChoice(Section):
    """Every command that plays episodes needs these settings."""

    env: str = Field(
        min_length=1,
        description="The environment. Give a Gymnasium id, `module:Id` to import a module first, or `file.py:attr` "
        "for a function or class that makes one.",
    )
    env_kwargs: OwnSettings = Field(
        {},
        description="Keyword arguments for the environment, as in `env_kwargs.gravity=5`. One whose name says that it "
        "is a key, a token, a secret or a password is never stored.",
    )
    seed: int = Field(
        0, ge=0, lt=2**32, description="The random seed of the networks, their batches and the training episodes."
    )


class ExpertChoice(EnvChoice):
    """Every command that asks an expert needs these settings."""

    expert: str = Field(
        min_length=1,
        description="The expert to learn from. Give the name of a shipped expert, a model file or folder, "
        "`file.py:attr`, `package.module:attr`, a policy server as `ws://HOST:PORT`, or `human`.",
    )
    expert_q: str | None = Field(
        None,
        description="A Q function for the gate to use instead of the expert's own. Give a file from `adapmen expert "
        "fit-q`, or any expert that has a Q.",
    )
    expert_vecnormalize: str | None = Field(
        None,
        description="The VecNormalize statistics of a Stable-Baselines3 zip or an ONNX file, or `none`. By default "
        "they are looked for beside a zip.",
    )
    expert_hold_constants: bool | None = Field(
        None,
        description="Whether inputs that were constant in those statistics are held at that value for the expert. By "
        "default they are passed on, with a warning if they move.",
    )
    expert_rescale: bool | None = Field(
        None,
        description="Whether an ONNX file's actions are in [-1, 1] and must be stretched to the environment's bounds. "
        "By default they are not, with a warning if it looks as if they should be.",
    )
    expert_keys: Keys | None = Field(
        None,
        description="The keys of a Dict observation that the expert takes, joined in this order into one vector. By "
        "default it sees all of them, or the keys that fit the width of its input.",
    )
    expert_activation: str | None = Field(
        None,
        description="The activation function of an rsl_rl or skrl checkpoint, which its file does not record. By "
        "default it is read from the run's `params/agent.yaml`, or `elu` is assumed, with a warning.",
    )
    expert_output: Literal["linear", "tanh", "scaled-tanh", "beta"] | None = Field(
        None,
        description="How a network's mean becomes a continuous action, where the model does not say: as it is, through "
        "a tanh, through a tanh that is stretched to the bounds, or as rsl_rl's Beta policy. By default it is taken as "
        "it is, with a warning where that is in doubt.",
    )

    @property
    def expert_is_remote(self) -> bool:
        return is_address(self.expert)


class Settings(ExpertChoice):
    """The loop reads these settings. `RunSettings` adds those that the built-in methods define."""

    data: str | None = Field(
        None,
        description="Recorded steps, which become labels that cost no query. `method=bc` learns from them alone, and "
        "the other methods start from them. Give a file from `adapmen expert record`, a run folder for its labels, "
        "a Minari dataset as its folder or as `minari:ID`, or a log in NPZ, CSV, Parquet or HDF5.",
    )
    data_columns: DataColumns = Field({}, description=DATA_COLUMNS_HELP)
    method: str = "adapmen"
    method_options: OwnSettings = Field(
        {}, description="The options of your own method, as in `method_options.name=1`."
    )
    store: Literal["takeovers", "queries"] = Field(
        "takeovers",
        description="Which steps become labels: the `takeovers`, or all `queries`. It is always `queries` under "
        "`query_budget` or `ask=later`. For `adapmen` that is also the default with a person, and on Atari or with "
        "memory unless a `label_budget` limits the run, and under a `label_share` below 1.",
    )
    steps: int = Field(
        DEFAULT_STEPS,
        ge=1,
        description="The number of environment steps to train for, over all actors. Under a `query_budget` the "
        "default is ten steps for each query, from 10,000 to 100,000, but at least two for each. With many "
        "copies it is enough for each to finish an episode.",
    )
    label_budget: int | None = Field(
        None,
        ge=1,
        description="The most labels to store. The gate raises p to spread them over the run. This saves no queries, "
        "and a budget of `steps` or more changes nothing.",
    )
    label_share: float = Field(
        1.0,
        gt=0,
        le=1,
        description="The share of the steps that may be stored. A student with memory gets every step of some copies, "
        "and any other student gets random steps. An answer that `query_budget` paid for is always stored. The default "
        "is 1, and less with more than 128 copies, unless `store` or `label_budget` is given.",
    )
    query_budget: int | None = Field(
        None,
        ge=1,
        description="The most queries to put to the expert in training, over all actors. Set it if the expert is slow "
        "or costly. Without it, the expert is asked on every step. It lifts a preset's `label_budget`.",
    )
    ask: Literal["now", "later"] = Field(
        "now",
        description="With `now`, the environment waits for each answer and the expert may take over. With `later`, "
        "the student drives on while the chosen states are answered in the background.",
    )
    plan_steps: int | None = Field(
        None,
        ge=1,
        description="The most steps for which one `Plan` of the expert may drive. The default is the first half of the "
        "plan, and at most 16 steps if it has no observations.",
    )
    cut_episodes: bool | None = Field(
        False,
        description="Whether training ends an episode once it has reported a success on five steps in a row. That "
        "saves steps, but the student never sees what follows. A batched simulator cannot do it.",
    )
    idle_share: float = Field(
        1.0,
        gt=0,
        le=1,
        description="The share of idle steps that count towards `steps` and may be asked about. In a task that reports "
        "successes, a step is idle if the episode has held a success or stood still for ten steps. The default is 0.1 "
        "under a `query_budget`, unless `steps` is given.",
    )
    terminated_means: Literal["crash", "goal", "last-reward"] | None = Field(
        None,
        description="What it means when an episode is terminated and the environment reports no success: a `crash`, "
        "the `goal`, or the goal only if the `last-reward` is above 0. Unset, such episodes are shown as terminated, "
        "and `require.crashes` counts them all.",
    )
    curriculum_step: int | None = Field(
        None,
        ge=0,
        description="The `common_step_counter` that an mjlab or Isaac Lab task starts with, which sets the stage of "
        "its curriculum. The default is the one in the expert's checkpoint.",
    )
    expert_failures: float = Field(
        0.2,
        ge=0,
        le=1,
        description="The share of queries that may fail before the run stops. A query fails if the expert raises an "
        "exception, or returns None or NaN. With 0, the first failure stops the run.",
    )
    checks: Literal["warn", "stop", "off"] = Field(
        "warn",
        description="What to do when an assumption about the environment, the expert or the data does not hold: "
        "`warn` and go on, or `stop` the run. With `off`, nothing is checked or reported.",
    )
    expert_actors: int = Field(
        0,
        ge=0,
        le=1000,
        description="The size of a pool of expert actors that all rollout actors share. With 0, each rollout actor "
        "has an expert of its own.",
    )
    expert_resources: dict[str, Annotated[float, Field(ge=0)]] = Field(
        {}, description="The Ray resources that each expert actor reserves, as in `expert_resources.GPU=1`."
    )
    actors: int = Field(
        0,
        ge=0,
        le=10_000,
        description="The number of Ray actors that step environments in parallel. With 0, everything runs in this "
        "process.",
    )
    actor_resources: dict[str, Annotated[float, Field(ge=0)]] = Field(
        {},
        description="The Ray resources that each rollout actor reserves beside one CPU, as in `actor_resources.GPU=1` "
        "for a simulator on a GPU.",
    )
    min_actors: int | None = Field(
        None,
        ge=1,
        description="The number of rollout actors for which training waits, for up to `actor_timeout`. By default it "
        "starts with as many as the cluster has room for.",
    )
    envs_per_actor: int = Field(
        1, ge=1, le=4096, description="The number of environment copies that each actor steps as a batch."
    )
    round_steps: int = Field(
        200,
        ge=1,
        le=MOST_ROUND_STEPS,
        description="The number of steps, over all actors, between updates of the student and p. This is the paper's "
        "K. Unless `max_lag` is 0, a round takes this many for every two actors, as long as the run still has 50 "
        "rounds. The default grows with many copies, and with more than four actors.",
    )
    max_lag: int = Field(
        1,
        ge=0,
        le=100,
        description="How many rounds the actors may sample ahead of the learner. With 0, a run is synchronous and "
        "exactly reproducible.",
    )
    files: Names = Field(
        (),
        description="Data files or folders that your code opens and that other nodes need, as in "
        "`files=[maps,gains.npy]`. A file whose whole relative path is written in your code is sent anyway.",
    )
    actor_timeout: float = Field(
        600,
        gt=0,
        description="The seconds after which a silent actor is replaced. A run also fails if it cannot place its "
        "actors in this time.",
    )
    track: Literal["wandb", "mlflow"] | None = Field(
        None,
        description="Also send the settings and the metrics to `wandb` or `mlflow`. This needs the package's extra of "
        "that name.",
    )
    threshold: ThresholdSettings = ThresholdSettings()
    student: StudentSettings = StudentSettings()
    learner: LearnerSettings = LearnerSettings()
    baseline: Section = Section()
    eval: EvalSettings = EvalSettings()
    require: RequireSettings = RequireSettings()
    human: HumanSettings = HumanSettings()

    @field_validator("checks", mode="before")
    @classmethod
    def _off_as_text(cls, value: Any) -> Any:
        return "off" if value is False else value  # YAML reads `off` as false.

    @model_validator(mode="before")
    @classmethod
    def _a_recording_needs_no_expert(cls, values: Any) -> Any:
        return {"expert": NO_EXPERT, **values} if isinstance(values, dict) and values.get("data") else values

    @model_validator(mode="after")
    def _actors_fit_together(self) -> "Settings":
        if self.expert_resources and not self.expert_actors:
            raise ValueError("expert_resources are those of a pool. Set expert_actors=1 or more, or drop them")
        if self.actors and (self.min_actors or 0) > self.actors:
            raise ValueError(f"min_actors={self.min_actors} is more than actors={self.actors}. Lower it")
        return self

    @property
    def most_queries(self) -> int | None:
        """Return the limit on queries. Where every answer is a label, a budget of labels limits them too."""
        if self.query_budget is None:
            return self.label_budget if self.ask == "later" and self.label_budget_can_bind else None
        return min(self.query_budget, self.label_budget or self.query_budget)

    @property
    def label_budget_can_bind(self) -> bool:
        """Say whether the run could store more labels than its budget. A recording must fit in the budget."""
        return self.label_budget is not None and self.label_budget < self.steps and not self.learns_from_data_alone

    @property
    def learns_from_data_alone(self) -> bool:
        """Say whether a recording takes the place of rollouts, instead of giving them a warm start."""
        return bool(self.data) and self.method == "bc"

    @property
    def chooses_queries(self) -> bool:
        """Say whether queries are scarce, so that the student alone must decide on which steps to ask."""
        return self.query_budget is not None or self.ask == "later"

    @property
    def skips_queries(self) -> bool:
        """Say whether some steps may have to go without an answer."""
        return self.ask == "later" or (self.query_budget or self.steps) < self.steps

    @property
    def own_settings(self) -> list[dict[str, Any]]:
        """Return the settings that go to the user's own code, which may hold secrets."""
        return [self.env_kwargs, self.method_options]

    @property
    def needs_ray(self) -> bool:
        return bool(self.actors or self.expert_actors)
