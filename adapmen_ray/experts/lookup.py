"""Turn what the user wrote after `expert=` into an expert that can be asked."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from gymnasium import spaces

from adapmen_ray import registry
from adapmen_ray.core.expert import Expert
from adapmen_ray.envs.tasks import Task
from adapmen_ray.errors import AdapMenError, account_of, suggestion
from adapmen_ray.experts import formats, hub, keys, live
from adapmen_ray.experts.checked import CheckedExpert
from adapmen_ray.experts.formats.limits import ONLY_FOR_FILES, FileOptions
from adapmen_ray.experts.state.expert import ExpertWithState
from adapmen_ray.experts.state.hooks import Hooks
from adapmen_ray.settings.schema import NO_EXPERT, OBJECT_MARK, ExpertChoice, is_address
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.nesting import leaves_of
from adapmen_ray.spaces.observations import Observations
from adapmen_ray.user_code import check_reference, import_attribute


@dataclass(frozen=True)
class ExpertSource:
    """A source travels to the actors. Model files have been read by now, and the user's code has not been run."""

    expert: Any
    q: Any = None
    keys: tuple[str, ...] | None = None  # Those that the expert takes, joined.
    output: str | None = None

    def load(self, task: Task, env: Any) -> Expert:
        """Load the expert for `env`, which is one of the task's environments or anything else with its spaces."""
        spaces = env.observation_space, env.action_space
        make = partial(_load, self.expert, task, *spaces, self.keys, self.output)
        expert, q = make(), _load(self.q, task, *spaces)
        observations, head = Observations(env.observation_space), head_for(env.action_space)
        if not (hooks := Hooks(expert)):
            return CheckedExpert(expert, observations, head, q)
        is_a_class = isinstance(_imported(self.expert), type)
        return ExpertWithState(expert, hooks, observations, head, q, make if is_a_class else None)


def find_q(settings: ExpertChoice) -> ExpertSource:
    """Find the Q that `expert_q` names, and return a source that lacks only the expert itself."""
    q = None if settings.expert_q is None else _find("expert_q", settings.expert_q, FileOptions())
    return ExpertSource(None, q, settings.expert_keys, settings.expert_output)


def find_expert(settings: ExpertChoice, expert: Any = None) -> ExpertSource:
    """Find the expert. `expert` is an object that stands in for the one named in the settings."""
    source = find_q(settings)
    if expert is not None:
        return replace(source, expert=live.adapt(expert))
    if settings.expert == NO_EXPERT:
        raise AdapMenError("There is no expert. Name one with expert=...")
    if settings.expert.startswith(OBJECT_MARK):
        raise AdapMenError(f"This run's expert was a {settings.expert}. Name it with expert=file.py:attr.")
    options = FileOptions(settings.expert_vecnormalize, settings.expert_rescale, settings.expert_hold_constants)
    expert = _find("expert", settings.expert, options)
    if isinstance(expert, str) or not hasattr(expert, "with_activation"):
        if settings.expert_activation:
            raise AdapMenError("Only a checkpoint of rsl_rl or skrl takes expert_activation. Drop that setting.")
        return replace(source, expert=expert)
    return replace(source, expert=expert.with_activation(settings.expert_activation))


def _find(key: str, name: str, options: FileOptions) -> Any:
    if name == registry.HUMAN:
        raise AdapMenError(
            f"{key}=human does not work here. A person teaches in `adapmen train`, or plays in "
            "`adapmen expert record`, whose file `fit-q` takes as data=FILE."
        )
    if name.lower().startswith(("http://", "https://")):
        raise AdapMenError(f"{key} is a web address. Write a policy server as ws://HOST:PORT, or download the model.")
    if is_address(name):
        if options != FileOptions():
            raise AdapMenError(f"{key} is a policy server, and {ONLY_FOR_FILES}")
        from adapmen_ray.experts.policy_server import PolicyServer

        return PolicyServer(name)
    reference = str(hub.download(name)) if name.startswith(hub.PREFIX) else registry.SHIPPED_EXPERTS.get(name, name)
    if (path := Path(reference).expanduser()).exists() and path.suffix != ".py":
        return formats.read_model(path, options)
    module, colon, attribute = reference.rpartition(":")
    if not colon and path.suffix == ".py":
        raise AdapMenError(f"{key}={name} does not say which function or class. Write {name}:attr.")
    if not colon:
        raise AdapMenError(
            f"{key}={name} is neither a file nor a shipped expert.{suggestion(name, registry.SHIPPED_EXPERTS)} "
            f"Give one of {', '.join(registry.SHIPPED_EXPERTS)}, a model file, "
            "file.py:attr or package.module:attr."
        )
    if options != FileOptions():
        raise AdapMenError(f"{key}={name} is code, and {ONLY_FOR_FILES}")
    check_reference(key, reference)
    return f"{Path(module).expanduser().resolve()}:{attribute}" if module.endswith(".py") else reference


def _load(
    source: Any,
    task: Task,
    observation_space: spaces.Space[Any],
    action_space: spaces.Space[Any],
    chosen_keys: tuple[str, ...] | None = None,
    output: str | None = None,
) -> Any:
    try:
        expert = _imported(source)
        expert = live.adapt(expert() if isinstance(expert, type) else expert)
    except AdapMenError:
        raise
    except Exception as error:
        raise AdapMenError(
            f"The expert {source} failed to load. Correct it or its name. {account_of(error)}"
        ) from error
    if output:
        expert = _with_output(expert, output, action_space)
    if chosen_keys is None and _is_model(expert):
        chosen_keys = _keys_for(expert, observation_space)
    if chosen_keys is None:
        return _bind(expert, task, observation_space, action_space)
    joiner = keys.Joiner(observation_space, chosen_keys)
    return keys.behind(joiner, _bind(expert, task, joiner.space, action_space))


def _with_output(expert: Any, output: str, action_space: spaces.Space[Any]) -> Any:
    if not (_is_model(expert) and hasattr(expert, "output")):
        raise AdapMenError(
            "Only a checkpoint of rsl_rl or skrl, an ONNX file or a torch module takes expert_output. Drop it."
        )
    if not any(isinstance(leaf, spaces.Box) for _, leaf in leaves_of(action_space)):
        raise AdapMenError("expert_output is for continuous actions. Drop that setting.")
    return replace(expert, output=output)


def _keys_for(model: Any, space: spaces.Space[Any]) -> tuple[str, ...] | None:
    """Return the keys that a model names, or else those that fit its width."""
    if isinstance(space, spaces.Dict) and hasattr(model, "keys_in") and (named := model.keys_in(space)):
        return named
    return keys.fitting(getattr(model, "name", ""), space, getattr(model, "input_width", None))


def _imported(source: Any) -> Any:
    return import_attribute(source) if isinstance(source, str) else source


def _is_model(expert: Any) -> bool:
    return type(expert).__module__.startswith("adapmen_ray.") and hasattr(expert, "bind")


def _bind(expert: Any, task: Task, observation_space: spaces.Space[Any], action_space: spaces.Space[Any]) -> Any:
    return task.bind_model(expert, observation_space, action_space) if _is_model(expert) else expert
