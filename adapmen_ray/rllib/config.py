"""These are AdapMen's settings, spelt as an RLlib config."""

import inspect
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ray.rllib.algorithms.algorithm_config import AlgorithmConfig
from ray.rllib.env.env_context import EnvContext
from ray.tune.registry import ENV_CREATOR, _global_registry
from ray.tune.search.sample import Domain

from adapmen_ray import findings, registry
from adapmen_ray.envs.tasks import Task
from adapmen_ray.errors import AdapMenError, suggestion
from adapmen_ray.fleet.job import Job, object_name
from adapmen_ray.fleet.placement import ActorNeeds
from adapmen_ray.fleet.planning import make_job
from adapmen_ray.methods.lookup import RunSettings
from adapmen_ray.profiles import PLAIN
from adapmen_ray.settings.schema import Settings
from adapmen_ray.settings.sources import anchor_paths, fields, merge, preset_names, read_source, validate

_ALGORITHM = "adapmen_ray.rllib.algorithm:AdapMen"  # Named as RLlib's own registry does, since it imports this module.
# Settings for which RLlib has a name of its own. Their values live under that name, and nowhere else.
_RLLIB_NAMES = {
    "env": "env",
    "env_kwargs": "env_config",
    "actors": "num_env_runners",
    "envs_per_actor": "num_envs_per_env_runner",
    "seed": "seed",
    "learner.lr": "lr",
    "learner.batch_size": "_train_batch_size_per_learner",
    "eval.episodes": "evaluation_duration",
}
_RLLIB_TRAINING_ARGUMENTS = inspect.signature(AlgorithmConfig.training).parameters
_ALSO_HONOURED = {
    "log_sys_usage",
    "num_cpus_per_env_runner",
    "num_gpus_per_env_runner",
    "evaluation_interval",
    "placement_strategy",
    "_label_budget_is_a_presets",
}


class _Shared:
    """RLlib deep-copies its config, and an expert may be too large or too alive for that."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __deepcopy__(self, memo: Any) -> "_Shared":
        return self

    def __repr__(self) -> str:
        return object_name(self.value)


class _Unchosen(float):
    """This reads as a number in `config.lr`, and still leaves the setting to follow from the others."""


class _UnchosenCount(int):
    """This does the same for a count."""


class AdapMenConfig(AlgorithmConfig):
    """Chain its methods, then call `build_algo`, or give it to Tune as `param_space`."""

    def __init__(self, algo_class: Any = None) -> None:
        super().__init__(algo_class=algo_class or registry.load(_ALGORITHM))
        self.log_sys_usage = False
        self.adapmen: dict[str, Any] = {}
        self.run_folder_path: str | None = None
        self._label_budget_is_a_presets = False
        defaults = dict(fields(RunSettings))
        self._set({key: defaults[key].get_default() for key in _RLLIB_NAMES if key != "env"})
        self.lr = _Unchosen(PLAIN.lr)
        self._set({"learner.batch_size": _UnchosenCount(defaults["learner.batch_size"].default)})
        self.evaluation_duration = _UnchosenCount(defaults["eval.default_episodes"].default)

    def preset(self, name: str | os.PathLike[str]) -> "AdapMenConfig":
        """Take the settings of a preset or a YAML file."""
        values = read_source(os.fspath(name))[0]
        self._set(values)
        self._label_budget_is_a_presets |= "label_budget" in values and name in preset_names()
        return self

    def expert(self, expert: Any) -> "AdapMenConfig":
        """Set the expert: a shipped name, `file.py:attr`, a function, an object with `act`, or a class."""
        return self._set({"expert": expert})

    def training(self, **settings: Any) -> "AdapMenConfig":
        """Set any setting, with a dict for a group: `training(steps=5000, threshold={"rule": "solved"})`."""
        rllibs = {key: settings.pop(key) for key in list(settings) if key in _RLLIB_TRAINING_ARGUMENTS}
        super().training(**rllibs)
        return self.update_from_dict(settings) if settings else self

    def run_folder(self, path: str | os.PathLike[str]) -> "AdapMenConfig":
        """Write a run folder as training goes. `algo.finish()` completes it."""
        self.run_folder_path = os.path.abspath(os.path.expanduser(path))  # A Tune trial has another working folder.
        return self

    def update_from_dict(self, config_dict: dict[str, Any]) -> "AdapMenConfig":
        ours = {key: value for key, value in config_dict.items() if key.partition(".")[0] in RunSettings.model_fields}
        theirs = {key: value for key, value in config_dict.items() if key not in ours}
        is_a_presets = (
            theirs.pop("_label_budget_is_a_presets", self._label_budget_is_a_presets) and "label_budget" not in ours
        )
        ours = merge(theirs.pop("adapmen", {}), ours)
        for key in theirs:
            name = self._translate_special_keys(key, warn_deprecated=False)
            if not key.startswith("__") and (not hasattr(self, name) or name == "run_folder"):
                known = [*dict(fields(RunSettings)), *vars(self)]
                raise AdapMenError(f"'{key}' is a setting of neither AdapMen nor RLlib.{suggestion(key, known)}")
        super().update_from_dict(theirs)
        self._set(ours)
        self._label_budget_is_a_presets = is_a_presets
        return self

    def _set(self, values: Mapping[str, Any]) -> "AdapMenConfig":
        self._label_budget_is_a_presets &= "label_budget" not in values
        expert = values.get("expert")
        if isinstance(expert, os.PathLike):
            values = {**values, "expert": os.fspath(expert)}
        elif not isinstance(expert, str | dict | Domain | _Shared | None):
            values = {**values, "expert": _Shared(expert)}
        # A Tune trial runs in a folder of its own.
        values = anchor_paths(merge({}, values), Path(os.environ.get("TUNE_ORIG_WORKING_DIR", ".")))
        for key, attribute in _RLLIB_NAMES.items():
            group, _, name = key.rpartition(".")
            holder = values.get(group) if group else values
            if isinstance(holder, dict) and name in holder:
                value = holder.pop(name)
                setattr(self, attribute, {**self.env_config, **value} if key == "env_kwargs" else value)
        self.adapmen = merge(self.adapmen, values)
        return self

    def _settings(self) -> Settings:
        values = {key: value for key, name in _RLLIB_NAMES.items() if (value := getattr(self, name)) is not None}
        chosen = {key: value for key, value in values.items() if not isinstance(value, _Unchosen | _UnchosenCount)}
        values = merge(self.adapmen, chosen)
        if not isinstance(values.get("env", ""), str):
            values["env"] = object_name(self.env)
        if isinstance(values.get("expert"), _Shared):
            values["expert"] = repr(values["expert"])
        if self._label_budget_is_a_presets and values.get("query_budget"):
            del values["label_budget"]
        return validate(values, RunSettings)

    def _job(self) -> Job:
        settings, expert = self._settings(), self.adapmen.get("expert")
        return make_job(settings, self._task(settings), expert.value if isinstance(expert, _Shared) else None)

    def _task(self, settings: Settings) -> Task | None:
        """Return the task of an environment that was given as a class or through `tune.register_env`."""
        creator: Any = self.env
        if isinstance(creator, str):
            if not _global_registry.contains(ENV_CREATOR, creator):
                return None
            creator = _global_registry.get(ENV_CREATOR, creator)
        return Task(settings.env, lambda kwargs: creator(EnvContext(kwargs, worker_index=0)), settings.env_kwargs)

    def _actor_needs(self) -> ActorNeeds:
        own = self.num_cpus_per_env_runner, self.num_gpus_per_env_runner, self.custom_resources_per_env_runner
        return ActorNeeds(*own).with_resources(self.adapmen.get("actor_resources", {}))

    def _warn_of_ignored(self) -> None:
        honoured = {*_RLLIB_NAMES.values(), *_ALSO_HONOURED, "run_folder_path", "_is_frozen", "simple_optimizer"}
        ignored = [
            name.lstrip("_")
            for name, default in vars(AdapMenConfig()).items()
            if isinstance(default, int | float | str | None)
            and name not in honoured
            and not name.startswith("callbacks_on_")
            and getattr(self, name) != default
        ]
        if ignored:
            names = ", ".join(ignored)
            findings.warn("unused-settings", f"AdapMen does not use these RLlib settings: {names}. Drop them.")
