"""This is AdapMen as an RLlib Algorithm. One training iteration is one round."""

import contextlib
import logging
import math
import os
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.callbacks.utils import make_callback
from ray.rllib.core import DEFAULT_MODULE_ID
from ray.rllib.utils import force_list
from ray.rllib.utils.checkpoints import Checkpointable
from ray.tune import PlacementGroupFactory

from adapmen_ray import migrations
from adapmen_ray.envs.evaluation import Scores, score
from adapmen_ray.errors import AdapMenError
from adapmen_ray.findings import Finding, Findings
from adapmen_ray.fleet.placement import trial_bundles
from adapmen_ray.fleet.training import Training
from adapmen_ray.rllib.config import AdapMenConfig
from adapmen_ray.rllib.module import StudentModule
from adapmen_ray.runs.student_file import write_student
from adapmen_ray.runs.writer import FolderTakenError, NoHistoryError, numbered_paths
from adapmen_ray.settings.schema import RESOLVED_KEYS
from adapmen_ray.settings.sources import merge
from adapmen_ray.students import lineage
from adapmen_ray.students.architecture import Architecture

logger = logging.getLogger(__name__)

_STATE_VERSION = 3


class AdapMen(Algorithm):
    """This runs the same `Training` as the command does."""

    config: AdapMenConfig
    _is_evaluation_due = False
    _earlier: Architecture | None = None  # A restored checkpoint's, if its keys or images were laid out otherwise.

    @classmethod
    def get_default_config(cls) -> AdapMenConfig:
        return AdapMenConfig(cls)

    @classmethod
    def default_resource_request(cls, config: Any) -> PlacementGroupFactory:
        config = config if isinstance(config, AdapMenConfig) else cls.get_default_config().update_from_dict(config)
        bundles = trial_bundles(config._settings(), config._actor_needs())
        return PlacementGroupFactory(bundles, config.placement_strategy)

    @staticmethod
    def _get_env_id_and_creator(env_specifier: Any, config: Any) -> tuple[Any, Any]:
        return env_specifier, None  # The job makes the environments.

    def setup(self, config: Any) -> None:
        # RLlib's groups are left out: they start a cluster even for actors=0, drop broadcasts and hide exceptions.
        self.env_runner_group = None
        self.callbacks = [callbacks() for callbacks in force_list(self.config.callbacks_class)]
        self._set_up_metrics()
        self._start_training(self.config.run_folder_path)
        self._evaluation: dict[str, Any] | None = None
        self._call_back("on_algorithm_init")

    @property
    def _is_trial(self) -> bool:
        return self._storage is not None  # RLlib drops Tune's `trial_info`.

    def _start_training(self, out: str | None) -> None:
        with Findings(self.config._settings().checks).collecting():
            self.config._warn_of_ignored()
            job, needs = self.config._job(), self.config._actor_needs()
        if self._earlier:
            request = replace(job.request, earlier=self._earlier)
            job = job.changed(request=request, task=job.task.for_student(self._earlier.action_space))
        self._config_as_dict, self._reported_points, self._needs_finishing = self.config.to_dict(), 0, False
        if not (out and self._is_trial):
            self._training = Training(job, Path(out) if out else None, needs)
            return
        # A trial runs in a temporary folder, and shares its config with other trials and with its own next try.
        for path in numbered_paths(Path(os.environ.get("TUNE_ORIG_WORKING_DIR", "."), Path(out).expanduser())):
            with contextlib.suppress(FolderTakenError):
                self._training = Training(job, path, needs)
                return

    def step(self) -> dict[str, Any]:
        training = self._training
        self._needs_finishing = False
        metrics = training.run_round()
        self._needs_finishing = self._is_trial and training.folder is not None
        # Without `steps`, the user's loop or Tune's `stop` decides when training ends.
        done = training.done and (training.is_cut_short or "steps" in self.config.adapmen)
        if done:
            with training.findings.collecting():
                training.validation.wait()
        if len(training.validation.points) > self._reported_points:
            self._reported_points = len(training.validation.points)
            self._evaluation = {"env_runners": _episode_metrics(training.validation.points[-1])}
        interval = self.config.evaluation_interval
        self._is_evaluation_due |= bool(interval) and (self.iteration + 1) % interval == 0
        if self._is_evaluation_due and (done or training.can_evaluate):
            self._evaluation, self._is_evaluation_due = self.evaluate(), False
        if self._evaluation is None:  # Tune's schedulers pass over a trial whose metric is NaN.
            scores = training.validate_now() if training.settings.eval.points else score([])
            self._evaluation = {"env_runners": _episode_metrics(scores)}
        returns = [episode.total_reward for episode in training.history.recent_episodes] or [math.nan]
        sampled = {"num_env_steps_sampled_lifetime": metrics["env_steps"]}
        env_runners = _episode_metrics(score(training.history.recent_episodes)) | sampled
        env_runners |= {"episode_return_min": np.min(returns), "episode_return_max": np.max(returns)}
        return {
            **sampled,
            "env_runners": env_runners | {"num_episodes_lifetime": metrics["episodes"]},
            "evaluation": self._evaluation,
            "adapmen": metrics | {"device": training.device, "run_folder": training.folder and str(training.folder)},
            "warnings": training.findings.records(),
            "done": done,
        }

    def evaluate(self, parallel_train_future: Any = None) -> dict[str, Any]:
        """Score the student alone, and the expert, on the same `eval.episodes` validation episodes."""
        self._call_back("on_evaluate_start")
        scores = self._training.evaluate("validation", self._training.settings.eval.expert_episodes)
        results = {"env_runners": _episode_metrics(scores["student"]), **scores}
        self._call_back("on_evaluate_end", evaluation_metrics=results)
        return results

    def finish(self) -> dict[str, Any]:
        """Test the student against the expert, complete the run folder if there is one, and return the summary."""
        self._needs_finishing = False
        return self._training.finish()

    def get_module(self, module_id: str = DEFAULT_MODULE_ID) -> StudentModule:
        """Return a copy of the student as it stands."""
        return StudentModule.of(self._training.student())

    def get_weights(self, policies: Any = None) -> dict[str, Any]:
        return {DEFAULT_MODULE_ID: {name: value.copy() for name, value in self._training.student().weights.items()}}

    def set_weights(self, weights: dict[str, Any]) -> None:
        self._training.set_weights({name: np.asarray(value) for name, value in weights[DEFAULT_MODULE_ID].items()})

    def get_state(self, components: Any = None, *, not_components: Any = None, **kwargs: Any) -> dict[str, Any]:
        return {
            "version": _STATE_VERSION,
            "learner": self._training.state(),
            "metrics": self._training.metrics,
            "queries_spent": self._training.budget.spent,
            "settings": self._settings_to_keep(),
            "arrangement": lineage.arrangement_of(self._training.architecture),
            "warnings": [tuple(finding) for finding in self._training.findings.found],
            "worst": self._training.worst.outcomes,
            "training_iteration": self.iteration,
            "run_folder": self._training.folder and str(self._training.folder),
        }

    def _settings_to_keep(self) -> dict[str, Any]:
        """Return the switches that the weights depend on, and a caution unless it should follow a new threshold."""
        recipe = self._training.recipe
        resolved = {key: attrgetter(key)(recipe.settings) for key in RESOLVED_KEYS}
        caution = resolved["threshold.caution"] if "threshold.caution" in recipe.given else None
        return {key: value for key, value in resolved.items() if isinstance(value, bool)} | {
            "threshold.caution": caution
        }

    def set_state(self, state: dict[str, Any]) -> None:
        if state["version"] > _STATE_VERSION:
            raise AdapMenError(f"This checkpoint has the newer format version {state['version']}. Upgrade adapmen-ray.")
        state = migrations.algorithm_state(state, self._training.settings.require.success)
        self._take_on(state)
        stored = state["learner"], state["metrics"], state["queries_spent"]
        try:
            self._training.restore(*stored, Path(state["run_folder"]) if state["run_folder"] else None)
        except NoHistoryError as error:
            if not self._is_trial:
                raise
            logger.warning("This trial goes on without a run folder. Use a disk that all nodes share. %s", error)
            self._training.close()
            self._start_training(None)
            self._training.restore(*stored)
        self._training.keep_findings(Finding(*each) for each in state["warnings"])
        self._training.worst.take_on(state["worst"])
        self._reported_points = len(self._training.validation.points)
        self._iteration, self._evaluation = state["training_iteration"], None

    def _take_on(self, state: dict[str, Any]) -> None:
        """Go on as the checkpoint was made, where a default has changed since and the user has not chosen."""
        present, stored = self._training.settings, state["settings"]
        changed = {key: value for key, value in stored.items() if value not in (None, attrgetter(key)(present))}
        if changed:  # One switch may change the default of another.
            changed = {key: value for key, value in stored.items() if value is not None}
        settings = merge(merge(merge({}, changed), self.config.adapmen), state["overruled"])
        earlier = lineage.rearranged(self._training.architecture, state["arrangement"])
        differs = earlier or settings != self.config.adapmen
        if differs and not (self._training.folder and self._training.metrics["round"]):
            self._earlier = earlier or self._earlier
            self._training.close()
            self.config.adapmen.update(settings)
            self._start_training(self.config.run_folder_path)

    def get_checkpointable_components(self) -> list[Any]:
        return []

    def get_ctor_args_and_kwargs(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (self.config.get_state() | {"run_folder_path": None},), {}

    def save_to_path(self, path: Any = None, **kwargs: Any) -> str:
        saved = super().save_to_path(_absolute(path), **kwargs)
        if Path(saved).is_dir():  # So that load_student and export read a checkpoint without unpickling it.
            write_student(Path(saved), self._training.student())
        return saved

    def restore_from_path(self, path: Any, *args: Any, **kwargs: Any) -> None:
        Checkpointable.restore_from_path(self, _absolute(path), *args, **kwargs)

    @classmethod
    def from_checkpoint(cls, path: Any, filesystem: Any = None, **kwargs: Any) -> Any:
        return super().from_checkpoint(path if filesystem else _absolute(path), filesystem, **kwargs)

    def get_auto_filled_metrics(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        # RLlib deep-copies the whole config each iteration, which takes longer than a small round.
        filled = super(Algorithm, self).get_auto_filled_metrics(*args, **kwargs)
        return filled | {"config": self._config_as_dict}

    def cleanup(self) -> None:
        if hasattr(self, "_training"):
            with contextlib.closing(self._training):
                if self._needs_finishing:  # Nobody can call `finish` on a trial.
                    self.finish()

    def _call_back(self, name: str, **arguments: Any) -> None:
        functions = getattr(self.config, f"callbacks_{name}")
        make_callback(
            name, self.callbacks, functions, kwargs={"algorithm": self, "metrics_logger": self.metrics, **arguments}
        )


def _episode_metrics(scores: Scores) -> dict[str, Any]:
    """Return the scores under RLlib's names, with NaN until there is an episode."""
    names = {"episode_return_mean": "return", "episode_len_mean": "length", "episode_success_mean": "success"}
    names["episode_success_once_mean"] = "success_once"
    return {theirs: math.nan if scores.get(ours) is None else scores[ours] for theirs, ours in names.items()}


def _absolute(path: Any) -> Any:
    """Make a path absolute. RLlib reads every path as a URI, and so refuses a relative one."""
    path = getattr(path, "checkpoint", path)  # What `save` returns.
    return str(Path(path).absolute()) if isinstance(path, str | Path) and "://" not in str(path) else path
