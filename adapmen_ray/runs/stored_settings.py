"""Read the settings that an earlier release stored, so that they mean what they meant then."""

from collections.abc import Mapping
from typing import Any

from adapmen_ray.settings.schema import VALUES_BEFORE_THEY_EXISTED
from adapmen_ray.settings.sources import merge

_FORMER_TEST_EPISODES = 20


def upgraded(values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values of a run's `config.yaml` in today's terms."""
    values = merge(merge({}, VALUES_BEFORE_THEY_EXISTED), values)
    if "terminated_means" in values:  # Every setting is stored, and this one came with version 2 of the run.
        return values
    require, test = (each if isinstance(each := values.get(name), Mapping) else {} for name in ("require", "eval"))
    changes = {"require.success": None, "require.success_once": require.get("success", require.get("success_once"))}
    changes["cut_episodes"] = bool(values.get("cut_episodes"))
    return merge(values, changes | ({"eval.episodes": None} if test.get("episodes") == _FORMER_TEST_EPISODES else {}))
