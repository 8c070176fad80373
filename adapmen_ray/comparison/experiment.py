"""Run the unfinished trials as one Tune experiment.

The run folders are the record of what is done. Tune's own state is pickled, so it is never read back.
"""

import contextlib
import logging
import os
import tempfile
from collections.abc import Callable
from typing import Any
from unittest import mock

from ray import tune

from adapmen_ray.comparison.plan import Trial, resumed_job, set_aside
from adapmen_ray.comparison.resources import bundles_for
from adapmen_ray.core.messages import Episode
from adapmen_ray.errors import account_of, full_traceback
from adapmen_ray.fleet.training import Training

# Tune reads these only from the environment.
_TUNE_OPTIONS = {"TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1", "RAY_CHDIR_TO_TRIAL_DIR": "0"}
# Tune reuses a process for many trials, and an expert plays the same test in each.
_experts_episodes: dict[str, list[Episode]] = {}


class _Progress(tune.Callback):
    """This callback reports each finished trial."""

    def __init__(self, on_finish: Callable[[], None]) -> None:
        self._on_finish = on_finish

    def on_trial_complete(self, *args: Any, **kwargs: Any) -> None:
        self._on_finish()

    def __getstate__(self) -> dict[str, Any]:
        return {}  # Tune pickles its callbacks, and a progress bar cannot be pickled.


def run_trials(trials: list[Trial], on_finish: Callable[[], None]) -> dict[str, str]:
    """Run the trials, and return a dict from the cause of each failure to its traceback."""
    # Tune sends `resources` to every trial, so it must not hold the experts.
    bundles = bundles_for([trial.job.settings for trial in trials])

    def resources(config: dict[str, Any]) -> tune.PlacementGroupFactory:
        return tune.PlacementGroupFactory(bundles[config["trial"]])

    with mock.patch.dict(os.environ, _TUNE_OPTIONS), tempfile.TemporaryDirectory(prefix="adapmen-compare-") as storage:
        results = tune.Tuner(
            tune.with_resources(tune.with_parameters(_run_trial, trials=trials), resources),
            param_space={"trial": tune.grid_search(list(range(len(trials))))},
            tune_config=tune.TuneConfig(reuse_actors=True),
            run_config=tune.RunConfig("compare", storage, verbose=0, callbacks=[_Progress(on_finish)]),
        ).fit()
        reports = (results[index].metrics or {} for index in range(len(results)))
        failures = {report["failure"]: report["traceback"] for report in reports if report.get("failure")}
        return failures | {str(error): full_traceback(error) for error in results.errors}


def _run_trial(config: dict[str, Any], trials: list[Trial]) -> dict[str, Any]:
    trial = trials[config["trial"]]
    logging.getLogger("adapmen_ray").setLevel(logging.WARNING)
    trial.job.task.keep_warm()
    try:
        if (resumed := resumed_job(trial)) is None:
            set_aside(trial.folder)
        with contextlib.closing(Training(resumed or trial.job, trial.folder.path, resume=bool(resumed))) as training:
            while not training.done:
                training.run_round()
            training.finish(experts_episodes=_experts_episodes.get(trial.expert_test))
            _experts_episodes[trial.expert_test] = training.played["expert"]
    except Exception as error:
        return {"failure": f"{trial.arm}: {account_of(error)}", "traceback": full_traceback(error)}
    return {"failure": ""}
