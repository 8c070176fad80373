"""Every default that depends on something is worked out here, from profiles.py and run_size.py.

`plan_settings` fills in the few that the driver needs before any actor starts. Once an actor has seen the environment
and the expert, `make_recipe` fills in the rest. Each default is a rule from the settings so far to one value.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, NamedTuple

from gymnasium import spaces

from adapmen_ray.core.gate import Gate
from adapmen_ray.core.messages import Episode
from adapmen_ray.core.method import Method
from adapmen_ray.core.phases import MOST_INPUTS
from adapmen_ray.errors import AdapMenError
from adapmen_ray.methods.adapmen import (
    GATES,
    AdapMen,
    AdapMenPi,
    CautiousGate,
    FlooredQGapGate,
    QGapGate,
    SurrogateGate,
)
from adapmen_ray.methods.baselines import DAgger
from adapmen_ray.methods.ensemble_dagger import HGDAgger
from adapmen_ray.methods.lookup import BUILT_IN, method_for
from adapmen_ray.methods.thrifty_dagger import ThriftyDAgger
from adapmen_ray.profiles import Profile, profile_of
from adapmen_ray.registry import HUMAN
from adapmen_ray.run_size import SIZE_KEYS, Rules, RunSize, default_steps
from adapmen_ray.settings.schema import RESOLVED_KEYS, Settings
from adapmen_ray.settings.sources import given_keys, leaves_labels_to_a_preset, with_values
from adapmen_ray.spaces.observations import MIN_IMAGE_SIDE, width_of
from adapmen_ray.students.architecture import NETWORK_KEYS, Architecture
from adapmen_ray.students.lineage import lined_up

logger = logging.getLogger(__name__)

_IDLE_SHARE = 0.1
_SMALLEST_NORMALISED_BATCH = 16
_ON_BY_DEFAULT = ("centre_images", "whiten_channels", "scale_actions", "centre_actions", "smooth")


@dataclass(frozen=True)
class Request:
    """A request is the settings of a run, with the names of those that the user gave."""

    settings: Settings
    given: frozenset[str]
    stored: Settings | None = None  # Under `resume`, the settings with which the run has gone so far.
    used_surrogate: bool | None = None  # Under `resume`, if the run has recorded its gate.
    earlier: Architecture | None = None  # Of the student that the run goes on from, by `resume` or `student.init`.
    played: tuple[int, Sequence[Episode]] = 0, ()  # Under `resume`, the steps and the whole episodes so far.

    @classmethod
    def of(cls, settings: Settings, words: Sequence[str] = ()) -> "Request":
        """Return the request for settings that were read from these words, if any. A preset's budget is not given."""
        return cls(settings, given_keys(settings) - ({"label_budget"} if leaves_labels_to_a_preset(words) else set()))


class Survey(NamedTuple):
    """A survey is what an actor has found out about the environment and the expert."""

    observation_space: spaces.Space[Any]
    action_space: spaces.Space[Any]
    has_q: bool = False
    is_stateful: bool = False
    sees_every_step: bool = False
    time_limit: int | None = None
    has_shortfalls: bool = False
    batch: int | None = None  # The copies of a batched simulator, which need not be `envs_per_actor`.


class GateDescription(NamedTuple):
    """This is how the summary and the report name a run's gate. All is None where no gate runs."""

    gate: str | None = None  # `q` or `surrogate`, for AdapMen's gates.
    gate_name: str | None = None
    gate_class: str | None = None
    score_name: str | None = None

    @classmethod
    def of(cls, gate: Any) -> "GateDescription":
        class_name, name = getattr(gate, "__name__", type(gate).__name__), getattr(gate, "name", None)
        if not gate.__module__.startswith("adapmen_ray."):
            name = name if isinstance(name, str) else None
            return cls(name, name or class_name, class_name)
        family = "q" if issubclass(gate, QGapGate) else "surrogate" if gate is SurrogateGate else None
        return cls(family, name, class_name, gate.score_name)


@dataclass(frozen=True)
class Recipe:
    """A recipe is every choice of a run. The driver makes it once, and the actors and the learner follow it."""

    settings: Settings
    given: frozenset[str]
    architecture: Architecture
    gate: GateDescription
    notices: tuple[str, ...]  # The user is told these when the run starts.
    copies: int  # In each actor.
    profile: str
    changes_gate: bool = False  # The run is resumed with another gate, whose scores have another unit.

    def __post_init__(self) -> None:
        assert all(attrgetter(key)(self.settings) is not None for key in RESOLVED_KEYS)

    @property
    def headline(self) -> str:
        """Return the line with which a run says what it will do."""
        settings, learner = self.settings, self.settings.learner
        layers = "" if self.architecture.module else f"hidden layers {list(self.architecture.hidden)}, "
        updates = round(learner.updates * settings.steps / settings.round_steps)
        return (
            f"Profile {self.profile}: {layers}learning rate {learner.lr:g}, {settings.steps:,} steps and about "
            f"{updates:,} updates."
        )

    def method(self) -> Method:
        """Build the method. A user's class is imported anew in each process, so the recipe does not hold it."""
        method = method_for(self.settings)
        if isinstance(method, AdapMen):
            method.gate = GATES.get(self.gate.gate_name, method.gate)
        return method


def _fill(request: Request, rules: Rules, stored_rules: Rules | None = None) -> Settings:
    """Apply each rule in turn, unless the user gave that setting.

    On resume, a rule is applied again only if it explains the stored value. Any other value stays.
    """
    settings, stored = request.settings, request.stored
    for key, rule in rules.items():
        value = attrgetter(key)(settings)
        follows = stored is None or (stored_rules or rules)[key](stored) == value == attrgetter(key)(stored)
        if value is None or (key not in request.given and follows):
            settings = with_values(settings, {key: rule(settings)})
    return settings


# Before any actor starts.


def plan_settings(request: Request, needs_every_answer: bool, first_student: Architecture | None) -> Request:
    """Fill in the steps, the actors and what is stored. `needs_every_answer` is what the task says of itself."""
    kind = BUILT_IN.get(request.settings.method, Method)
    has_person = request.settings.expert == HUMAN and not request.settings.learns_from_data_alone

    def store(settings: Settings) -> str:
        # A person gives every answer anyway, and the takeovers alone would single out their slips.
        learns_little_from_takeovers = settings.student.memory or needs_every_answer
        wants_all = has_person or (learns_little_from_takeovers and not settings.label_budget_can_bind)
        return "queries" if settings.chooses_queries or (wants_all and issubclass(kind, AdapMen)) else "takeovers"

    def steps(settings: Settings) -> int:
        return default_steps(settings.query_budget, (request.stored or settings).actors)

    if first_student:
        request = replace(request, settings=_with_network_of(first_student, request))

    def idle_share(settings: Settings) -> float:
        return _IDLE_SHARE if settings.query_budget and "steps" not in request.given else 1.0

    rules: Rules = {"steps": steps, "store": store, "idle_share": idle_share, "eval.expert": _expert_plays_tests}
    settings = _fill(request, rules)
    if request.stored and "steps" not in request.given:  # A smaller budget does not cut short a run that has begun.
        # A larger one also extends a run that was lengthened for its many copies.
        wanted = steps(settings) if request.stored.steps > steps(request.stored) else settings.steps
        settings = with_values(settings, {"steps": max(wanted, settings.steps, request.stored.steps)})
    overruled = _for_a_person(request, kind) if has_person else {}
    if settings.chooses_queries and settings.store != "queries":  # An answer that costs is always stored.
        overruled["store"] = "queries"
    return replace(request, settings=with_values(settings, overruled), given=request.given - overruled.keys())


def _expert_plays_tests(settings: Settings) -> bool:
    # A budget says that queries are dear, and a server is often shared or paid for by the call.
    return not (settings.query_budget or settings.expert_is_remote) or settings.require.share is not None


def _for_a_person(request: Request, kind: type[Method]) -> dict[str, Any]:
    settings = request.settings
    # In one process, they would have to wait for the learner.
    actors = settings.actors if "actors" in request.given or request.stored else 1
    if actors > 1 and kind is not ThriftyDAgger:
        logger.info("A person steers one environment, so there is one actor. With thrifty-dagger they serve many.")
        actors = 1
    needed: dict[str, Any] = {"actors": actors, "envs_per_actor": 1}
    if kind is HGDAgger:  # While they only watch, there is no query to store.
        needed["store"] = "takeovers"
    return {key: value for key, value in needed.items() if getattr(settings, key) != value}


def _with_network_of(earlier: Architecture, request: Request) -> Settings:
    student = request.settings.student
    if (student.module is None) != (earlier.module is None):
        remedy = "Drop student.module" if student.module else "Give the student.module that it was made with"
        raise AdapMenError(f"student.init={student.init} has another network. {remedy}.")
    network = {f"student.{key}": getattr(earlier, key) for key in NETWORK_KEYS}
    for key in request.given & network.keys():
        if attrgetter(key)(request.settings) not in (None, network[key]):
            raise AdapMenError(f"student.init={student.init} has {key}={network[key]}. Drop that setting.")
    return with_values(request.settings, network)


# Once the spaces and the expert are known.


def make_recipe(request: Request, survey: Survey, method: Method, stand_in_gate: type[Gate] | None = None) -> Recipe:
    """Resolve all that is left. `stand_in_gate` takes the place of the method's gate, as a person's does."""
    _check_expert(method, survey)
    copies = survey.batch or request.settings.envs_per_actor
    student = request.settings.student
    bare = Architecture(*survey[:2], (), student.keys, student.module, bool(student.flatten), student.memory)
    bare = lined_up(bare, request.earlier, is_resumed=request.stored is not None)
    request, size_notices = _sized(request, survey, method, bare)
    # A run cannot change its network, so these are only ever filled in where they are unset.
    profile = profile_of(bare, request.settings)
    settings = _fill(replace(request, given=frozenset(RESOLVED_KEYS)), _network_rules(bare, profile))
    has_gate = settings.ask == "now" and not settings.learns_from_data_alone
    uses_surrogate = has_gate and isinstance(method, AdapMen) and (method.gate is SurrogateGate or not survey.has_q)
    used_surrogate = uses_surrogate if request.used_surrogate is None else request.used_surrogate
    rules = (
        _learning_rules(bare, each, (request.stored or settings).steps) for each in (uses_surrogate, used_surrogate)
    )
    settings = _fill(replace(request, settings=settings), *rules)
    architecture = _architecture(settings, bare)
    gate: Any = stand_in_gate or method.gate
    notices = size_notices + _notices_of_images(architecture) + _notices_of_changes(request, settings)
    changes_gate = False
    if has_gate and gate is QGapGate:
        gate = SurrogateGate if uses_surrogate else _q_gate(settings, architecture)
        notices += _notices_of_gate(gate, request, settings, architecture)
        earlier = request.stored and (SurrogateGate if used_surrogate else _q_gate(request.stored, architecture))
        if changes_gate := earlier not in (None, gate):
            notices.append(f"The gate is now {gate.name}, so p starts anew.")
    description = GateDescription.of(gate) if has_gate else GateDescription()
    return Recipe(
        settings, request.given, architecture, description, tuple(notices), copies, profile.name, changes_gate
    )


def _sized(request: Request, survey: Survey, method: Method, bare: Architecture) -> tuple[Request, list[str]]:
    """Fit the run's length, its rounds and what it keeps to the number of copies. Also return any notices."""
    settings, stored = request.settings, request.stored
    if settings.expert == HUMAN or settings.learns_from_data_alone:
        return request, []
    size = RunSize(
        copies=survey.batch or settings.envs_per_actor,
        time_limit=survey.time_limit,
        is_one_simulator=survey.batch is not None,
        has_images=bool(bare.input_layout.images),
        may_thin=type(method) in (AdapMen, AdapMenPi, DAgger) and (stored is None or stored.label_share < 1),
        given=request.given,
    )
    if stored is None:
        settings = _fill(request, size.rules_for_a_new_run())
        return replace(request, settings=settings), size.notices(settings)
    earlier = size if stored.envs_per_actor == settings.envs_per_actor else replace(size, copies=stored.envs_per_actor)
    settings = _fill(request, size.rules(), earlier.rules())
    if (steps := size.steps_to_resume(settings, stored, *request.played)) == settings.steps:
        return replace(request, settings=settings), []
    notice = f"The run now takes {steps:,} steps, since each copy starts anew and must have time to finish an episode."
    return replace(request, settings=with_values(settings, {"steps": steps})), [notice]


def _check_expert(method: Method, survey: Survey) -> None:
    settings = method.settings
    if settings.ask == "later" and survey.is_stateful:
        raise AdapMenError(
            "The expert has start_episode, and the simulator has moved on by the time of a later answer. "
            "Drop ask=later."
        )
    if survey.sees_every_step and (settings.query_budget or method.ask_rule_in_use):
        limit, remedy = ("query_budget", "the budget") if settings.query_budget else ("an ask_rule", "that rule")
        raise AdapMenError(
            f"The expert has start_episode, so it must see every step, and cannot keep to {limit}. If it only reads "
            f"the simulator, give its methods a `copies` argument: see docs/experts.md. Otherwise drop {remedy}."
        )


def _network_rules(bare: Architecture, profile: Profile) -> Rules:
    def batch_norm(settings: Settings) -> bool:
        has_batches = settings.learner.batch_size >= _SMALLEST_NORMALISED_BATCH
        return profile.scores_choices and has_batches and not (bare.module or bare.memory)

    def phase_inputs(settings: Settings) -> bool:
        # A recording brings all its labels at once, which leaves no new ones to choose by.
        return profile.few_labels and not (_misfit_of_phases(bare) or settings.learns_from_data_alone)

    return {f"student.{key}": lambda _: True for key in _ON_BY_DEFAULT} | {
        "student.flatten": lambda _: False,
        "student.hidden": lambda _: profile.hidden,
        "student.batch_norm": batch_norm,
        "student.phase_inputs": phase_inputs,
        "learner.few_labels": lambda _: profile.few_labels,
        "learner.soft_labels": lambda _: profile.scores_choices,
        "learner.lr": lambda _: profile.lr,
    }


def _misfit_of_phases(bare: Architecture) -> str | None:
    """Return why the student cannot have `phase_inputs`, or None if it can."""
    if bare.module or bare.memory:
        return "does not go with student.module or student.memory"
    inputs = len(bare.input_layout.vector_ranges()) if bare.input_layout.vectors else 0
    return None if 2 <= inputs <= MOST_INPUTS else f"needs 2 to {MOST_INPUTS} inputs that are not images"


def _centres_images(settings: Settings) -> bool:
    return bool(settings.student.normalize and settings.student.centre_images)


def _learning_rules(bare: Architecture, uses_surrogate: bool, steps: int) -> Rules:
    """Return the rules that a resumed run may apply again. `steps` are those before it was extended."""

    def sparsity(settings: Settings) -> float:
        # A few inputs are all needed, and the lasso only blurs the student. Among hundreds, most serve to memorise.
        if bare.input_layout.images:
            return 0.0
        inputs = width_of(bare.observation_space)
        budgets = settings.query_budget, settings.label_budget if settings.label_budget_can_bind else None
        return min(2 * inputs / min(filter(None, (*budgets, steps))), 1.0)

    return {
        "learner.sparsity": sparsity,
        "threshold.error": lambda settings: "kl" if uses_surrogate or settings.threshold.rule == "relative" else "mse",
        "threshold.floor": lambda settings: float(settings.threshold.rule == "relative"),
        # A p that the user gives is in the unit of Q.
        "threshold.caution": lambda settings: float(_suits_caution(settings) and settings.threshold.p is None),
    }


def _suits_caution(settings: Settings) -> bool:
    """Say whether novelty can add to the gate. An ask rule has used it already."""
    return not settings.skips_queries and settings.threshold.rule == "relative" and settings.threshold.floor != 0


def _architecture(settings: Settings, bare: Architecture) -> Architecture:
    student, learner = settings.student, settings.learner
    if student.batch_norm and (student.module or student.memory):
        raise AdapMenError("student.batch_norm does not go with student.module or student.memory. Drop that setting.")
    if student.batch_norm and learner.batch_size == 1:
        raise AdapMenError("student.batch_norm needs batches. Raise learner.batch_size above 1.")
    if student.phase_inputs and (misfit := _misfit_of_phases(bare)):
        raise AdapMenError(f"student.phase_inputs {misfit}. Drop that setting.")
    if learner.soft_labels and not bare.head.has_q_table:
        raise AdapMenError("learner.soft_labels needs Discrete actions. Drop that setting.")
    is_plain = not (bare.input_layout.images or bare.module or bare.memory)
    return replace(
        bare,
        hidden=student.hidden or (),
        memory_size=student.memory_size,
        last_action=student.last_action,
        centre_images=_centres_images(settings),
        whiten_channels=bool(student.whiten_channels and _centres_images(settings) and bare.input_layout.images),
        scale_actions=bool(student.scale_actions and student.normalize and bare.head.has_unbounded),
        centre_actions=bool(student.centre_actions and student.normalize and bare.head.is_metric),
        smooth=bool(student.smooth and is_plain),
        batch_norm=bool(student.batch_norm),
        phase_inputs=bool(student.phase_inputs),
    )


def _q_gate(settings: Settings, architecture: Architecture) -> type[Gate]:
    if not architecture.head.is_metric:
        return QGapGate
    if settings.threshold.caution and not settings.skips_queries:
        return CautiousGate
    return FlooredQGapGate if settings.threshold.floor else QGapGate


def _notices_of_gate(gate: type[Gate], request: Request, settings: Settings, architecture: Architecture) -> list[str]:
    if gate is SurrogateGate:
        return ["The expert has no Q, so the gate uses the policy-divergence surrogate."]
    is_chosen_by_p = settings.threshold.p is not None and "threshold.caution" not in request.given
    if gate is CautiousGate or not (is_chosen_by_p and architecture.head.is_metric and _suits_caution(settings)):
        return []
    return [
        f"threshold.p is taken in the unit of Q, so the gate is {gate.name} instead of the default, cautious. "
        "To give p in the action's unit and keep the default, set threshold.caution=1."
    ]


def _notices_of_changes(request: Request, settings: Settings) -> list[str]:
    derived = ("steps", "store", "label_budget", *SIZE_KEYS, *RESOLVED_KEYS)
    keys = [key for key in derived if request.stored and key not in request.given]
    pairs = ((key, *map(attrgetter(key), (request.stored, settings))) for key in keys)
    notices = [f"{key} follows the new settings, from {old} to {new}." for key, old, new in pairs if old != new]
    is_new_budget = request.stored and settings.query_budget not in (None, request.stored.query_budget)
    if is_new_budget and settings.most_queries != settings.query_budget:
        notices.append(f"label_budget={settings.label_budget} limits the queries too. label_budget=null lifts it.")
    return notices


def _notices_of_images(architecture: Architecture) -> list[str]:
    layout, notices = architecture.input_layout, []
    cause = "That is student.flatten=true." if architecture.flatten else "Convolutions need three axes."
    for path, leaf in layout.leaves.items():
        shape = leaf.space.shape or ()
        looks_like_one = len(shape) > 1 and sorted(shape)[-2] >= MIN_IMAGE_SIDE
        if looks_like_one and not (leaf.is_image and layout.images) and architecture.module is None:
            what = f"The observation's {list(path)}" if path else "The observation"
            notices.append(f"{what} has the shape {shape} of an image, but is flattened. {cause}")
    return notices
