"""Plan the runs of a comparison, and claim the folder that holds them."""

import itertools
from dataclasses import dataclass, replace
from operator import attrgetter
from pathlib import Path

from adapmen_ray import migrations
from adapmen_ray.comparison.schema import CompareSettings
from adapmen_ray.errors import AdapMenError
from adapmen_ray.fleet.job import Job
from adapmen_ray.fleet.planning import make_job, service_for
from adapmen_ray.fleet.repair import repaired
from adapmen_ray.methods.lookup import RunSettings
from adapmen_ray.recipe import Request
from adapmen_ray.runs.damage import damaged_results
from adapmen_ray.runs.files import check_format, file_name_for, header_of, read_json, write_json
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.settings.schema import RESOLVED_KEYS, ExpertChoice, Settings
from adapmen_ray.settings.secrets import without_secrets
from adapmen_ray.settings.sources import fields, from_words, validate, with_values

FORMAT = ("adapmen-comparison", 1)


@dataclass(frozen=True)
class Trial:
    """A trial is one run of the comparison."""

    arm: str  # The entry of `methods`.
    job: Job
    folder: RunFolder

    @property
    def finished(self) -> bool:
        return self.folder.summary.exists()

    @property
    def expert_test(self) -> str:
        """Return a key of all that the expert's test scores depend on."""
        settings = self.job.settings
        of_the_expert = [getattr(settings, key) for key in ExpertChoice.model_fields if key not in ("seed", "expert_q")]
        return repr(
            (
                *of_the_expert,
                settings.terminated_means,
                settings.eval.expert_episodes,
                settings.eval.max_steps,
                settings.eval.expert,
            )
        )


def plan(words: list[str], out: Path) -> list[Trial]:
    """List the trials seed by seed, so that an interrupted comparison has about as many runs of each method."""
    settings = from_words(words, CompareSettings)
    jobs: dict[str, tuple[str, Job]] = {}
    for entry in settings.methods:
        method, *changes = entry.split() or [""]
        arm = " ".join([method, *changes])
        if any(change.startswith("seed=") for change in changes):
            raise AdapMenError(f"'{arm}' sets its own seed. Set seed and seeds for the whole comparison.")
        if file_name_for(arm) in jobs:
            raise AdapMenError(f"methods has '{arm}' twice. Drop one.")
        own = from_words([*words, f"method={method}", *changes], CompareSettings)
        given = own.model_dump(exclude={"methods", "seeds"}, exclude_unset=True)
        jobs[file_name_for(arm)] = arm, make_job(validate(given, RunSettings))
    if any(service_for(job.settings).needs_attendance for _, job in jobs.values()):
        raise AdapMenError("A person teaches one run at a time. Use `adapmen train` for each, then `adapmen report`.")
    return [
        Trial(arm, job.with_seed(seed), RunFolder(out.absolute() / name / f"seed-{seed}"))
        for seed in range(settings.seed, settings.seed + settings.seeds)
        for name, (arm, job) in jobs.items()
    ]


def claim(out: Path, trials: list[Trial]) -> None:
    """Start a comparison in `out`, or check that the one there can be continued."""
    marker = out / "format.json"
    if marker.exists():
        check_format(out, read_json(marker), *FORMAT)
    elif out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise AdapMenError(f"{out} holds something other than a comparison. Choose another --out.")
    for trial in trials:
        folder = trial.folder
        if folder.marker.exists() and (not trial.finished or any(damaged_results(folder))):
            repaired(folder.path)
        if trial.finished and (change := _first_change(trial.folder.read_settings(), trial.job.request)):
            raise AdapMenError(
                f"{trial.folder.path} was run with {change}. Set that to go on, or choose another --out."
            )
    out.mkdir(parents=True, exist_ok=True)
    write_json(marker, header_of(*FORMAT))


def resumed_job(trial: Trial) -> Job | None:
    """Return the job with the run's stored settings and defaults, or None if the run cannot go on."""
    if not trial.folder.config.exists() or _first_change(stored := trial.folder.read_settings(), trial.job.request):
        return None
    own = {key: getattr(trial.job.settings, key) for key in ("env_kwargs", "method_options")}  # With their secrets.
    return replace(trial.job, request=Request(with_values(stored, own), trial.job.request.given, stored))


def set_aside(folder: RunFolder) -> None:
    """Move aside a run that was cut off under other settings, so that its labels stay beside the new one."""
    if folder.path.exists():
        names = (folder.path.with_name(f"{folder.path.name}-interrupted-{count}") for count in itertools.count(1))
        folder.path.rename(next(name for name in names if not name.exists()))


def _first_change(stored: Settings, request: Request) -> str | None:
    wanted = request.settings
    open_keys = migrations.keys_with_new_defaults(stored, wanted, request.given)
    for key, _ in fields(RunSettings):
        before, now = (without_secrets(attrgetter(key)(settings)) for settings in (stored, wanted))
        is_open = key in open_keys or (now is None and key in RESOLVED_KEYS)
        if key in ("eval.episodes", "eval.default_episodes"):
            before, now = stored.eval.expert_episodes, wanted.eval.expert_episodes
        if before != now and not is_open:
            return f"{key}={before}"
    return None
