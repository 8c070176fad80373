"""Put an assessment into plain sentences and tables, for the terminal and the report alike."""

import math
import shlex
from pathlib import Path
from typing import Any, NamedTuple

from adapmen_ray.settings.requirements import RATES
from adapmen_ray.verdict.assessment import Assessment
from adapmen_ray.verdict.requirements import MET, is_upper_limit

_ADVICE = {
    "export": "It meets every requirement, and `adapmen export {run}` writes it as ONNX or C.",
    "read-warnings": "Read the warnings before you rely on this.",
    "state-requirement": "To sign it off, state what it must reach, as in `adapmen evaluate {run} {example}`.",
    "more-episodes": "More test episodes would tell more: `adapmen evaluate {run} eval.episodes={episodes}`.",
    "deciding-episodes": "If the results stay as they are, about {episodes:,} episodes would decide: "
    "`adapmen evaluate {run} eval.episodes={episodes}`.",
    "show-more": "Near-equal observations got different answers, so more queries will not help. The student may need "
    "memory or another key of the observation: see the warning labels-conflict.",
    "train-on": "Training stopped early, and `adapmen resume {run} require.stop=false` goes on with it.",
    "more-queries": "Its validation return was still rising, so give `adapmen resume {run}` a larger query_budget and "
    "more steps.",
    "more-steps": "Its validation return was still rising, so give `adapmen resume {run}` more steps.",
    "replay": "The validations do not show that more training would help, so watch {episode} first: "
    "`adapmen replay {run} --seed {seed}`.",
}
_MORE_EPISODES = 4  # This many times the episodes halve an interval.


class Table(NamedTuple):
    """A Table holds text that is ready to be shown."""

    header: list[str]
    rows: list[list[str]]


def without_rounding_to_ends(share: float, decimals: int) -> int:
    """Return enough decimals that a share shows as 0 or 1 only if it is exactly that."""
    while share not in (0, 1) and round(share, decimals) in (0, 1) and decimals < 10:
        decimals += 1
    return decimals


def percent(share: float, decimals: int = 0) -> str:
    return f"{share:.{without_rounding_to_ends(share, decimals + 2) - 2}%}"


def figure(value: float | None, scale: float | None = None) -> str:
    """Format a number with four digits, or with the decimals that four digits of `scale` would have."""
    if value is None:
        return "-"
    size = abs(scale or value)
    return f"{value:,.{min(max(3 - math.floor(math.log10(size)), 0), 9) if size else 0}f}"


def counted(count: int, one: str, several: str) -> str:
    return f"{count:,} {one if count == 1 else several}"


def sentences(assessment: Assessment, run: Path, changes: str = "") -> list[str]:
    """Say how the student compares, how often it failed, and what to do next. `changes` are words of the command."""
    return [_comparison(assessment), _rates(assessment), _next_step(assessment, shlex.quote(str(run)), changes)]


def _comparison(assessment: Assessment) -> str:
    own, expert, gap = assessment["return"], assessment["expert_return"], assessment["gap"]
    scale = max(abs(own["mean"]), abs(expert or 0))
    opening = f"The student returns {figure(own['mean'], scale)}"
    if gap and (shared := assessment.get("expert_episodes", assessment["episodes"])) < assessment["episodes"]:
        opening += f". On the {shared:,} episodes that the expert played too, it returns "
        opening += figure(assessment["shared_return"], scale)
    opening += "" if gap is None else f" and the expert {figure(expert, scale)}"
    if own["low"] is None or assessment["identical"]:
        return f"{opening}, but a single episode does not show how sure that is."
    if gap is None:
        return f"{opening}, with a 95% interval of {_span(own, scale)}, and the expert did not play."
    if gap["low"] == gap["high"] == 0:
        return f"{opening}, and they tied in every episode."
    standing = "it is behind" if gap["high"] < 0 else "it is ahead" if gap["low"] > 0 else "the gap may be chance"
    kind = "paired by episode" if assessment["paired"] else "unpaired, since the environment ignores seeds"
    return f"{opening}, and {standing}: the difference lies from {_span(gap, scale)} (95% interval, {kind})."


def _span(interval: dict[str, Any], scale: float | None = None) -> str:
    return "-" if interval["low"] is None else f"{figure(interval['low'], scale)} to {figure(interval['high'], scale)}"


def _rates(assessment: Assessment) -> str:
    crashes, successes, episodes = assessment["crashes"], assessment["successes"], assessment["episodes"]
    is_unexplained = assessment.get("unexplained")
    if assessment["identical"]:
        ending = "had no crash" if not crashes["count"] else "was terminated" if is_unexplained else "ended in a crash"
        return f"All {episodes:,} test episodes were the same one, which {ending}."
    if is_unexplained:
        return (
            f"It had {counted(crashes['count'], 'terminated episode', 'terminated episodes')} in {episodes:,}, at most "
            f"{percent(crashes['high'], 1)}. The environment does not say whether they failed, so require.crashes "
            "counts them all. Tell the run with `terminated_means=crash`, `goal` or `last-reward`."
        )
    text = f"It had {counted(crashes['count'], 'crash', 'crashes')} in {counted(episodes, 'episode', 'episodes')}"
    text += f", at most {percent(crashes['high'], 1)}"
    if successes:
        text += f", and {counted(successes['count'], 'success', 'successes')}, at least {percent(successes['low'], 1)}"
    return f"{text}." if crashes["count"] else f"{text}, so a rarer failure could still change these results."


def _next_step(assessment: Assessment, run: str, changes: str) -> str:
    advice, open_ones = assessment["advice"], [each for each in assessment["requirements"] if each["verdict"] != MET]
    if advice == "mend-requirement":
        return next(
            f"require.{each['name']} cannot be decided. {each['problem']}" for each in open_ones if each["problem"]
        )
    deciding = max((each["episodes_to_decide"] or 0 for each in open_ones), default=0)
    advice = "deciding-episodes" if advice == "more-episodes" and deciding else advice
    keeps_changes = "evaluate" in _ADVICE[advice] or advice == "replay"
    return _ADVICE[advice].format(
        run=f"{run} {changes}" if changes and keeps_changes else run,
        example="require.share=0.95" if assessment["gap"] else "require.crashes=0.05",
        episodes=deciding or min(_MORE_EPISODES * assessment["episodes"], assessment["available"]),
        episode="its worst episode" if assessment["paired"] else "some of its episodes",
        seed=assessment["worst"][0]["seed"],
    )


def tables(assessment: Assessment) -> list[Table]:
    """Return the tables of the requirements and of the split, where there are any."""
    split = _split_table(assessment["split"], "Terminated" if assessment.get("unexplained") else "Crashes")
    return [table for table in (_requirement_table(assessment), split) if table.rows]


def _requirement_table(assessment: Assessment) -> Table:
    rows = []
    for each in assessment["requirements"]:
        limit = f"{each['name']} at {'most' if is_upper_limit(each['name']) else 'least'} {each['limit']:g}"
        interval = each["interval"] or {"mean": None, "low": None}
        scale = 1 if each["name"] in (*RATES, "share") else abs(each["limit"])
        rows.append([limit, figure(interval["mean"], scale), _span(interval, scale), each["verdict"]])
    return Table(["Requirement", "Measured", "95% interval", "Verdict"], rows)


def _split_table(split: dict[str, Any] | None, crashes: str) -> Table:
    if split is None:
        return Table([], [])
    if split["problem"]:
        return Table(["eval.split_by"], [[split["problem"]]])
    rows = [
        [
            _label(group["value"]),
            f"{group['episodes']:,}",
            figure(group["return"]["mean"]),
            _span(group["return"], group["return"]["mean"]),
            figure(group["expert_return"]),
            *(f"{group[rate]['count']:,}" if group[rate] else "-" for rate in ("successes", "crashes")),
        ]
        for group in split["groups"]
    ]
    return _without_empty_columns(
        [f"By {split['key']}", "Episodes", "Return", "95% interval", "Expert", "Successes", crashes], rows
    )


def worst_table(assessment: Assessment) -> Table:
    def ending(row: dict[str, Any]) -> str:
        if row["crashed"]:
            return "terminated" if assessment.get("unexplained") else "crash"
        return {True: "success", False: "no success", None: "-"}[row["success"]]

    rows = [
        [str(row["seed"]), figure(row["return"]), figure(row["expert_return"]), f"{row['length']:,}", ending(row)]
        for row in assessment["worst"]
    ]
    return _without_empty_columns(["Seed", "Student", "Expert", "Steps", "Outcome"], rows)


def _label(value: str | float | None) -> str:
    if isinstance(value, str):  # A terminal would act on control characters.
        return value if value.isprintable() else repr(value)
    return "(none)" if value is None else f"{value:.12g}"


def _without_empty_columns(header: list[str], rows: list[list[str]]) -> Table:
    kept = [index for index in range(len(header)) if not index or any(row[index] != "-" for row in rows)]
    return Table([header[index] for index in kept], [[row[index] for index in kept] for row in rows])
