"""Send metrics to Weights & Biases or MLflow. Each finds its server and project in its own environment variables."""

import contextlib
import hashlib
import importlib.util
import math
import os
import time
import uuid
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

from adapmen_ray import findings
from adapmen_ray.errors import AdapMenError, account_of
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.settings.schema import Settings

_PROJECT = "adapmen"


class _WeightsAndBiases:
    """This service logs to one run of `wandb`."""

    def __init__(self, name: str | None, key: str, settings: dict[str, Any]) -> None:
        import wandb

        project = os.environ.get("WANDB_PROJECT", _PROJECT)
        quiet = wandb.Settings(console="off", quiet=True)
        self._run = wandb.init(project=project, name=name, id=key, resume="allow", reinit="create_new", settings=quiet)
        self._run.config.update(settings, allow_val_change=True)
        self._run.define_metric("*", step_metric="env_steps")  # Its own step may not go back, as a validation's does.

    def log(self, numbers: dict[str, float], step: int) -> None:
        self._run.log(numbers | {"env_steps": step})

    def close(self, is_finished: bool) -> None:
        self._run.finish(exit_code=0 if is_finished else 1)


class _MLflow:
    """This service logs to one MLflow run, apart from any that the user's script has open."""

    _newest: Any = None

    def __init__(self, name: str | None, key: str, settings: dict[str, Any]) -> None:
        from mlflow import MlflowClient
        from mlflow.entities import Param

        self._client, title = MlflowClient(), os.environ.get("MLFLOW_EXPERIMENT_NAME", _PROJECT)
        known = self._client.get_experiment_by_name(title)
        experiment = known.experiment_id if known else self._client.create_experiment(title)
        if earlier := self._client.search_runs([experiment], f"tags.adapmen_run = '{key}'"):
            self._id = earlier[0].info.run_id  # Its parameters cannot change.
            self._client.update_run(self._id, "RUNNING")
        else:
            self._id = self._client.create_run(experiment, tags={"adapmen_run": key}, run_name=name).info.run_id
            self._client.log_batch(self._id, params=[Param(*map(str, entry)) for entry in settings.items()])

    def log(self, numbers: dict[str, float], step: int) -> None:
        from mlflow.entities import Metric

        metrics = [Metric(name, value, int(1000 * time.time()), step) for name, value in numbers.items()]
        self._newest = self._client.log_batch(self._id, metrics, synchronous=False)

    def close(self, is_finished: bool) -> None:
        if self._newest:
            self._newest.wait()
        self._client.set_terminated(self._id, "FINISHED" if is_finished else "KILLED")


# Each is made from the run's name, a key that stays the same when the run is resumed, and the settings.
_SERVICES: dict[str, type[_WeightsAndBiases | _MLflow]] = {"wandb": _WeightsAndBiases, "mlflow": _MLflow}


def check_installed(service: str) -> None:
    spec = importlib.util.find_spec(service)
    if spec is None or spec.origin is None:  # A folder of its results has the same name.
        raise AdapMenError(f"track={service} needs its package. Run: pip install 'adapmen-ray[{service}]'")


class Tracker:
    """A Tracker sends a run's metrics to the service that `track` names.

    A service that fails at the start stops the run. One that fails later loses only its own copy of the metrics.
    """

    def __init__(self, settings: Settings, folder: RunFolder | None, points_sent: int) -> None:
        self._name, self._points_sent = str(settings.track), points_sent
        identity = f"{folder.path} {folder.marker.stat().st_mtime_ns}" if folder else uuid.uuid4().hex
        key = hashlib.sha256(os.fsencode(identity)).hexdigest()[:16]
        values = dict(_flattened(settings.model_dump(mode="json", fallback=repr), "."))
        try:
            self._service: Any = _SERVICES[self._name](folder.path.name if folder else None, key, values)
        except Exception as error:
            raise AdapMenError(
                f"track={self._name} cannot start. Mend that, or drop it. {account_of(error)}"
            ) from error

    def add_round(self, metrics: Mapping[str, Any]) -> None:
        self._log("train", metrics, metrics["env_steps"])

    def add_points(self, points: list[dict[str, Any]]) -> None:
        for point in points[self._points_sent :]:
            self._log("validation", point, point["env_steps"])
        self._points_sent = len(points)

    def add_summary(self, summary: Mapping[str, Any]) -> None:
        self._log("test", summary, summary["env_steps"])

    def close(self, is_finished: bool) -> None:
        with self._giving_up_on_failure():
            if self._service:
                self._service.close(is_finished)
        self._service = None

    def _log(self, group: str, values: Mapping[str, Any], step: int) -> None:
        entries = _flattened({group: values}, "/")
        numbers = {name: float(value) for name, value in entries if isinstance(value, Real) and math.isfinite(value)}
        with self._giving_up_on_failure():
            if self._service:
                self._service.log(numbers, step)

    @contextlib.contextmanager
    def _giving_up_on_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            findings.warn("tracker-failed", f"The run goes on without {self._name}. {account_of(error)}")
            self._service = None


def _flattened(values: Mapping[str, Any], separator: str, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in values.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, separator, f"{prefix}{name}{separator}")
        else:
            yield f"{prefix}{name}", value
