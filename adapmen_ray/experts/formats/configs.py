"""Read the YAML files that training scripts leave beside a model."""

from collections import OrderedDict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from adapmen_ray import findings


class _Loader(yaml.SafeLoader):
    """This loader reads any Python tag as plain data, and calls nothing that the tag names."""


def _plain(loader: _Loader, tag: str, node: yaml.Node) -> Any:
    if not isinstance(node, yaml.SequenceNode):
        return None
    items = loader.construct_sequence(node, deep=True)
    return OrderedDict(*items) if tag.endswith("collections.OrderedDict") else items


_Loader.add_multi_constructor("tag:yaml.org,2002:python/", _plain)


def read(path: Path) -> Mapping[str, Any]:
    """Return the file's settings. One that cannot be read gets a warning, and has none."""
    try:
        if isinstance(config := yaml.load(path.read_bytes(), _Loader), Mapping):
            return config
    except (OSError, yaml.YAMLError, TypeError, ValueError):
        pass
    warn_of_unreadable(path)
    return {}


def warn_of_unreadable(path: Path) -> None:
    findings.warn(
        "model-config-unreadable",
        f"{path} cannot be read, so what it says about the model is left out. Copy it again, or remove it.",
    )


def agent_file(checkpoint: Path) -> Path:
    """Return the place of `params/agent.yaml`, which Isaac Lab and mjlab write into a run's folder."""
    folder = checkpoint.absolute().parent
    return (folder.parent if folder.name == "checkpoints" else folder) / "params" / "agent.yaml"


def of_agent(checkpoint: Path) -> Mapping[str, Any]:
    return read(path) if (path := agent_file(checkpoint)).is_file() else {}


def at(config: Any, *path: str) -> Any:
    """Return the value under these keys, or None if there is none."""
    for key in path:
        config = config.get(key) if isinstance(config, Mapping) else None
    return config
