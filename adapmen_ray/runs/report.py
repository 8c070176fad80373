"""report.html: one file that opens offline, for one run or several."""

import base64
from pathlib import Path
from typing import Any

import jinja2

from adapmen_ray.core.method import Method
from adapmen_ray.errors import AdapMenError
from adapmen_ray.methods.lookup import BUILT_IN
from adapmen_ray.runs import plots, tables
from adapmen_ray.runs.files import write_atomically
from adapmen_ray.runs.folder import RunFolder
from adapmen_ray.settings import yaml_text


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
    score_name = BUILT_IN.get(settings.method, Method).score_name
    return {
        "name": name,
        "finished": summary is not None,
        "summary": summary or {key: values[-1] for key, values in metrics.items()},
        "settings": settings,
        "config": yaml_text.read_text(folder.config),
        "curve": plots.Curve(name, folder.read_columns(folder.validation), (summary or {}).get("expert", {})),
        "threshold": image_url(plots.threshold(metrics)),
        "gaps": image_url(plots.gap_tails(gaps)) if gaps and score_name and settings.ask == "now" else None,
        "score_name": score_name,
        "time": image_url(plots.time_spent(metrics)),
        "clip": _data_url("image/webp", folder.clip.read_bytes()) if folder.clip.exists() else None,
    }


def image_url(svg: str | None) -> str | None:
    return _data_url("image/svg+xml", svg.encode(errors="replace")) if svg else None


def _data_url(media_type: str, data: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(data).decode()}"
