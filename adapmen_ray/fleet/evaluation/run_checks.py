"""The driver has the actors make their checks, and judges what no single actor can."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from adapmen_ray import registry
from adapmen_ray.checks import episodes as episode_checks
from adapmen_ray.checks.clipping import CLIPPED
from adapmen_ray.checks.probes import Probed, report_ignored_seed
from adapmen_ray.core.messages import Episode
from adapmen_ray.findings import Findings
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.worker_group import WorkerGroup
from adapmen_ray.fleet.workers.evaluation import EvaluationWorker
from adapmen_ray.verdict.requirements import Trials


class RunChecks:
    """These are the checks of one run, or of one evaluation."""

    def __init__(self, job: Job, workers: WorkerGroup, findings: Findings) -> None:
        """Probe the environment, before anything else has used it."""
        self._job, self._settings, self._workers, self._findings = job, job.settings, workers, findings
        self._is_on = job.settings.checks != "off"
        self._probed, self._has_limit = Probed(), True
        self._training_steps = self._training_episodes = 0
        if self._is_on:
            self._probed, self._has_limit = workers.ask(EvaluationWorker.probe)
            findings.hold(CLIPPED)

    def after_round(self, metrics: dict[str, Any], points: Sequence[dict[str, Any]]) -> None:
        settings = self._settings
        if not settings.learns_from_data_alone:
            copies = max(settings.actors, 1) * max(settings.envs_per_actor, self._workers.episodes_at_once)
            self._training_steps, self._training_episodes = metrics["env_steps"] // copies, metrics["episodes"]
        self._check_endings(any(point["length"] == settings.eval.max_steps for point in points[-1:]))
        self._settle_clipping()

    def after_test(self, played: dict[str, list[Episode]], training: Sequence[Episode] = ()) -> Trials:
        """Check the test episodes, and return them with what that has shown about how to compare them."""
        trials = Trials(played["student"], played["expert"], available=self._job.task.held_out_episodes)
        if not self._is_on:
            return trials
        traces = self._workers.ask_all(EvaluationWorker.conclude_checks)
        repeats = self._probed.repeats
        if repeats and self._probed.is_simulation and any(played.values()):
            repeats = self._workers.ask(EvaluationWorker.repeats_its_steps)
        if repeats and not all(trace.starts_repeat for trace in traces):
            report_ignored_seed("reset")
            repeats = False
        are_identical = episode_checks.check_variety(played, traces)
        max_steps = self._settings.eval.max_steps
        self._check_endings(any(each and all(one.length == max_steps for one in each) for each in played.values()))
        self._settle_clipping()
        expert = played.get("expert", [])
        if self._workers.ask(EvaluationWorker.expert_has_the_environment):
            episode_checks.check_time_limit(played["student"], expert or training)
        is_known = self._job.task.is_trusted and self._settings.expert in registry.SHIPPED_EXPERTS
        # An untrained student never drives what may be a real machine. Only a simulation repeats itself exactly.
        if expert and (self._probed.is_simulation or are_identical) and not is_known:
            # An episode that has outlasted all of the expert's has shown enough.
            limit = min(2 * max(episode.length for episode in expert), max_steps)
            episode_checks.check_expert(
                expert, lambda indices: self._workers.ask(EvaluationWorker.play_untrained, indices, limit)
            )
        return replace(trials, are_paired=repeats, are_identical=are_identical)

    def _check_endings(self, are_all_cut: bool) -> None:
        if not self._has_limit:
            max_steps = self._settings.eval.max_steps
            episode_checks.check_endings(max_steps, are_all_cut, self._training_steps, self._training_episodes)

    def _settle_clipping(self) -> None:
        """Report clipped actions, unless the environment would have clipped them in the same way."""
        self._findings.settle(
            CLIPPED, lambda: not (self._probed.is_simulation and self._workers.ask(EvaluationWorker.clips_by_itself))
        )
