"""Write report.html, a single file that opens offline, for one run or several."""

import base64
import json
import shlex
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

import jinja2

from adapmen_ray.errors import AdapMenError
from adapmen_ray.runs import plots, tables
from adapmen_ray.runs.episode_table import read_episode_table
from adapmen_ray.runs.files import write_atomically
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.runs.warnings_file import read_warnings
from adapmen_ray.settings import yaml_text
from adapmen_ray.settings.schema import Settings
from adapmen_ray.settings.sources import fields
from adapmen_ray.verdict import wording


def write_report(folders: list[RunFolder], path: Path) -> None:
    names = [folder.path.resolve().name for folder in folders]
    if len(set(names)) < len(names):
        names = [str(folder.path) for folder in folders]
    with plots.styled():
        runs = [_describe(folder, name) for folder, name in zip(folders, names, strict=True)]
        curves = image_url(plots.learning_curves([run["curve"] for run in runs]))
    write_page(
        "report",
        path,
        runs=runs,
        warnings=[
            (run["name"] if len(runs) > 1 else None, each["code"], each["message"])
            for run in runs
            for each in run["warnings"]
        ],
        curves=curves,
        scores=tables.score_rows([run["summary"].get(who, {}) for run in runs for who in ("student", "expert")]),
        totals=tables.total_rows([run["summary"] for run in runs]),
    )


def write_page(template: str, path: Path, **values: Any) -> None:
    loader = jinja2.FileSystemLoader(Path(__file__).parent)
    pages = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    write_atomically(path, pages.get_template(f"{template}.html.jinja").render(values).encode(errors="replace"))


def _describe(folder: RunFolder, name: str) -> dict[str, Any]:
    metrics, summary = folder.read_columns(folder.metrics), folder.read_summary()
    if not metrics:
        raise AdapMenError(f"{folder.path} has not finished a round yet. Try again once it has.")
    gaps, settings = folder.read_columns(folder.gaps), folder.read_settings()
    given, gate = folder.read_recipe()
    score_name = gate and gate.score_name
    if gate is None and settings.method.startswith("adapmen") and ":" not in settings.method:
        score_name = "the gate's score"  # Without a recipe, nothing says which gate the run had.
    stored = settings.model_dump(mode="json")  # This leaves out any secret that the file holds.
    given_values = {
        key: reduce(getitem, key.split("."), stored) for key, _ in fields(type(settings)) if gate and key in given
    }
    return {
        "name": name,
        "finished": summary is not None,
        "summary": summary or {key: values[-1] for key, values in metrics.items()},
        "warnings": summary.get("warnings", []) if summary else [each._asdict() for each in read_warnings(folder)],
        "verdict": _verdict_of(folder, summary or {}),
        "settings": settings,
        "teacher": _teacher_of(settings),
        "gate": gate,
        "given": [f"{key}={json.dumps(value).strip(chr(34))}" for key, value in given_values.items()],
        "config": yaml_text.dump(stored),
        "curve": plots.Curve(name, folder.read_columns(folder.validation), (summary or {}).get("expert", {})),
        "threshold": image_url(plots.threshold(metrics)),
        "gaps": image_url(plots.gap_tails(gaps, score_name)) if gaps and score_name and settings.ask == "now" else None,
        "score_name": score_name,
        "time": image_url(plots.time_spent(metrics)),
        "clip": _data_url("image/webp", folder.clip.read_bytes()) if folder.clip.exists() else None,
    }


def _verdict_of(folder: RunFolder, summary: dict[str, Any]) -> dict[str, Any] | None:
    if not (assessment := summary.get("assessment")):
        return None
    run, worst = folder.path.absolute(), assessment["worst"][0]["seed"]
    return {
        "word": summary["verdict"],
        # Every second part of a sentence is a command.
        "sentences": [each.split("`") for each in wording.sentences(assessment, run)],
        "tables": wording.tables(assessment),
        "worst": wording.worst_table(assessment),
        "replay": f"adapmen replay {shlex.quote(str(run))} --seed {worst}",
        "repeats": assessment["paired"],
        "has_expert": bool(assessment["gap"]) and assessment.get("expert_episodes") in (None, assessment["episodes"]),
        "plot": image_url(plots.test_episodes(read_episode_table(folder.test_episodes), assessment["paired"])),
    }


def _teacher_of(settings: Settings) -> str:
    if settings.learns_from_data_alone:
        return str(settings.data)
    return f"{settings.expert}, after a warm start from {settings.data}" if settings.data else settings.expert


def image_url(svg: str | None) -> str | None:
    return _data_url("image/svg+xml", svg.encode(errors="replace")) if svg else None


def _data_url(media_type: str, data: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(data).decode()}"
