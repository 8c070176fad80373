"""Keep the statistics of the labels, by which a trainer's networks standardise their inputs and actions."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from adapmen_ray.core.messages import Rows
from adapmen_ray.settings.schema import Settings
from adapmen_ray.students.architecture import Architecture
from adapmen_ray.students.normalizer import ActionNormalizer, ChannelWhitener, FrameNormalizer, Normalizer

if TYPE_CHECKING:
    from adapmen_ray.students.network import Network


class Normalisation:
    """Normalisation gathers the statistics, and applies them to networks.

    A student that starts from an earlier one keeps that one's statistics.
    """

    def __init__(self, settings: Settings, architecture: Architecture) -> None:
        layout, is_on = architecture.input_layout, settings.student.normalize and not settings.student.init
        self._architecture = architecture
        self._vectors = Normalizer(layout.vector_ranges()) if is_on and layout.vectors else None
        images = layout.images if is_on and architecture.centre_images and not architecture.module else ()
        self._frames = {name: FrameNormalizer(layout.columns[name].shape) for name in images}
        self._whiteners = {
            name: ChannelWhitener(layout.columns[name].shape, layout.columns[name].channels_last)
            for name in (images if architecture.whiten_channels else ())
        }
        self._actions = ActionNormalizer(architecture.head) if is_on and architecture.scale_actions else None

    def add(self, labels: Rows) -> None:
        inputs = self._architecture.inputs_of(labels)
        if self._actions:
            self._actions.add(labels["action"])
        if self._vectors:
            self._vectors.add(np.concatenate([inputs[name] for name in self._architecture.input_layout.vectors], 1))
        for name, frames in self._frames.items():
            frames.add(inputs[name])
        for name, whitener in self._whiteners.items():
            whitener.add(inputs[name], self._frames[name].mean_and_scale()[0])

    def apply_to(self, networks: Collection["Network"], change_deviations: np.ndarray | None) -> None:
        frames = {name: each.mean_and_scale() for name, each in self._frames.items()}
        vectors = self._vectors.mean_and_scale() if self._vectors else None
        for network in networks:
            if self._actions and network.scales_actions:
                network.action_scale.copy_(network.action_scale.new_tensor(self._actions.scale()))
            for encoder in network.image_encoders() if frames else ():
                encoder.set_normalisation(*frames[encoder.column])
                if encoder.whitened:
                    encoder.set_whitening(self._whiteners[encoder.column].matrix())
            if vectors:
                network.set_normalisation(*vectors)
                if change_deviations is not None:
                    network.set_change_scale(change_deviations)

    def _by_name(self) -> dict[str, Any]:
        frames: dict[str, Any] = {f"frame_normalizer/{name}": each for name, each in self._frames.items()}
        frames |= {f"whitener/{name}": each for name, each in self._whiteners.items()}
        named = frames | {"normalizer": self._vectors, "action_normalizer": self._actions}
        return {name: each for name, each in named.items() if each}

    def state(self) -> Rows:
        return {name: each.sums.copy() for name, each in self._by_name().items()}

    def restore(self, state: Rows) -> None:
        for name, each in self._by_name().items():
            each.sums = state[name].copy()
