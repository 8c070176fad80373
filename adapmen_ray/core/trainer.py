"""The trainer does supervised learning on the buffer of labels. Every method's trainer builds on this one.

Actors import a method's file for its gate, so torch is imported only where a trainer runs.
"""

import contextlib
import copy
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from adapmen_ray.core.action_fit import ActionFit
from adapmen_ray.core.held_out import HeldOut, error_of
from adapmen_ray.core.messages import SHORTFALLS, Rows, SampleBatch, prefixed, section, select_rows
from adapmen_ray.core.networks import TRAINED, NetworkSet
from adapmen_ray.core.normalisation import Normalisation
from adapmen_ray.core.phases import SEARCHED_LABELS, Phases
from adapmen_ray.core.rivalry import RIVALS, Rivalry
from adapmen_ray.core.step_expert import certain
from adapmen_ray.core.timeline import PLACE
from adapmen_ray.errors import AdapMenError
from adapmen_ray.settings.schema import Settings
from adapmen_ray.spaces.layout import OBSERVATION, STATE
from adapmen_ray.students.architecture import PHASE_INPUTS, Architecture
from adapmen_ray.students.inference import forward_with_features, narrowed
from adapmen_ray.transfers import to_host

if TYPE_CHECKING:
    import torch

    from adapmen_ray.core.adam import Adam
    from adapmen_ray.core.buffer import Buffer
    from adapmen_ray.core.few_labels import Average
    from adapmen_ray.core.history import History
    from adapmen_ray.students.network import Network

NetworkT = TypeVar("NetworkT", bound="Network")
ERROR_SAMPLE = 2048  # Errors are measured on at most this many rows, so that a round's time does not grow.
IMAGE_ERROR_SAMPLE = 256
_IMAGES_AT_ONCE = 32  # More would not fit the CPU's cache.
_MOST_CORRELATED = 2048  # Inputs. Their correlations cost the square of that.
_LEAST_DECAY_FOR_A_SEARCH = 0.5  # A smaller learning rate could not follow new close-ups, or a new linear fit.
_WORK_THAT_FILLS_A_GPU = 2e9  # Below this, a step's time goes to launching kernels, and casts only add more.
# The buffer's names for the student's inputs, before a step and after it.
INPUTS, NEXT_INPUTS = "inputs", "next_observation"


class Trainer:
    """A subclass calls `add_network` and `add_buffer`. What it adds so is saved, restored and moved to the device."""

    needs_every_step = False  # Actors then fill `SampleBatch.every_step`.
    takes_derived_labels = True  # They are states and actions alone, with no step that follows.

    def __init__(self, settings: Settings, options: Any, architecture: Architecture, device: "torch.device") -> None:
        from adapmen_ray.students.tracing import graph_of

        self.settings, self.options, self.architecture, self.device = settings, options, architecture, device
        assert settings.learner.lr is not None, "A trainer takes a recipe's settings."
        self.learning_rate = settings.learner.lr
        self.head, self._layout = architecture.head, architecture.input_layout
        self.error_sample = IMAGE_ERROR_SAMPLE if self._layout.images else ERROR_SAMPLE
        self._normalisation = Normalisation(settings, architecture)
        self.networks: dict[str, Network] = {}
        self.optimizers: dict[str, Adam] = {}
        self.network_set = NetworkSet(self.networks, self.optimizers)
        self._buffers: dict[str, Buffer] = {}
        student = self.new_student()
        self.graph = graph_of(student, architecture)
        self.student = self.add_network("student", student)
        work = sum(weight.numel() for weight in student.parameters()) * settings.learner.batch_size
        self._mixed_precision = gains_from_bfloat16(device, bool(self._layout.images), work)
        self._averages: dict[str, Average] = {}  # By the name of the network that each follows.
        if settings.learner.few_labels:
            self._add_trained_copy("student", TRAINED)
        self.labels = self.add_buffer("labels", settings.learner.buffer_size)
        self._derived = np.zeros(0, np.int64)  # Which of the rows that were added to it are derived labels.
        self._history = self._new_history() if architecture.memory else None
        # A student that starts from an earlier one keeps that one's close-ups, and its scale of actions.
        inputs, is_new = len(self._layout.vector_ranges()) if self._layout.vectors else 0, not settings.student.init
        self._action_fit = ActionFit(self.head, inputs) if architecture.centre_actions and is_new else None
        self._rivalry = self._add_rival(inputs) if architecture.phase_inputs and is_new else None
        is_tested = self._rivalry or (settings.learner.few_labels and not (architecture.memory or architecture.module))
        self._held_out = HeldOut() if is_tested else None

    def _new_history(self) -> "History":
        from adapmen_ray.core.history import History

        return History(self.settings, self.architecture, self.labels, self.device)

    def _add_trained_copy(self, mean: str, name: str) -> None:
        from adapmen_ray.core.few_labels import Average

        trained = self.add_network(name, copy.deepcopy(self.student))
        self._averages[name] = Average(self.networks[mean], trained, self.optimizers[name])

    def _add_rival(self, inputs: int) -> Rivalry:
        self.add_network(RIVALS["student"], copy.deepcopy(self.student))
        if TRAINED in self.networks:
            self._add_trained_copy(RIVALS["student"], RIVALS[TRAINED])
        return Rivalry(self.network_set, inputs)

    @property
    def _learning(self) -> str:
        """Return the name of the network that takes the student's gradient steps."""
        return TRAINED if TRAINED in self.networks else "student"

    def new_student(self) -> "Network":
        from adapmen_ray.students.torch_student import build_network

        return build_network(self.architecture)

    def add_network(self, name: str, network: NetworkT) -> NetworkT:
        from adapmen_ray.core.adam import Adam
        from adapmen_ray.core.few_labels import WEIGHT_DECAY

        self.networks[name] = network.to(self.device)
        for encoder in network.image_encoders():
            encoder.shift = self.settings.learner.shift
        self.optimizers[name] = Adam(network.parameters(), WEIGHT_DECAY if self.settings.learner.few_labels else 0)
        return network

    def add_buffer(self, name: str, capacity: int) -> "Buffer":
        from adapmen_ray.core.buffer import Buffer

        self._buffers[name] = Buffer(capacity, self.device)
        return self._buffers[name]

    def extras(self) -> Rows:
        """Return what the trainer keeps for the method's gate, to be sent with the student."""
        return {}

    def link_to_history(self, labels: Rows, steps: Rows) -> Rows:
        """Take in the round's steps for a student with memory, and return the labels as `store` takes them."""
        if self._history is None:
            return labels
        if steps and len(steps["step"]):
            self._history.add(steps, self._networks_with_memory())
        return self._history.attach(labels)

    def _networks_with_memory(self) -> dict[str, Any]:
        """Return the networks that keep states. An averaged student uses those of the network that it follows."""
        left_out = "student" if TRAINED in self.networks else None
        return {
            name: each for name, each in self.networks.items() if type(each) is type(self.student) and name != left_out
        }

    def store_derived(self, rows: Rows) -> None:
        """Add the labels that follow from a round's plans. They train the student like any others."""
        self._derived = np.append(self._derived, self.labels.added + np.arange(len(rows["action"])))
        self.labels.add(self.columns(rows))
        self._normalisation.add(rows)

    def drop_derived(self) -> None:
        """Take the derived labels out of the buffer. Around images, no label follows from gains, so they stay."""
        if len(self._derived) and not self._layout.images:
            kept = ~np.isin(np.arange(self.labels.added - len(self.labels), self.labels.added), self._derived)
            self.labels.restore(select_rows(self.labels.rows(), kept), int(kept.sum()))
            self._derived = self._derived[:0]

    def store(self, labels: Rows, batches: Sequence[SampleBatch]) -> dict[str, float]:
        """Add a round's labels to the buffer, and return any entries for the round's metrics."""
        self.labels.add(self.columns(labels))
        self._normalisation.add(labels)
        return {}

    def judge_newest(self, count: int) -> dict[str, float]:
        """Test on the labels that have just been stored, and return the round's metrics of that."""
        held_out, rivalry = self._held_out, self._rivalry
        if held_out is None or not self.optimizers[self._learning].updates:
            return {}
        if count := min(count, len(self.labels), self.error_sample // 8):
            has_rival = rivalry and rivalry.is_open and self.optimizers[RIVALS[self._learning]].updates
            new, spreads = self.labels.newest(count), self._spreads()
            student, seen = (self._error("student", rows, spreads) for rows in (new, self._spread_rows(128)))
            held_out.add(count, student, self._error(RIVALS["student"], new, spreads) if has_rival else student, seen)
            if rivalry and has_rival:
                rivalry.judge(held_out)
        metrics = {"held_out_error": held_out.student, "dropout": held_out.dropout} if held_out.labels else {}
        return metrics | ({"close_ups": float(rivalry.student_has_close_ups)} if rivalry and metrics else {})

    def _spreads(self) -> "torch.Tensor":
        return self.head.embed(*self.labels.take(None, "targets")).std(0, correction=0)

    def _error(self, name: str, rows: "torch.Tensor", spreads: "torch.Tensor") -> float:
        import torch

        with torch.no_grad():
            outputs = self.networks[name](self.take_inputs(self.labels, rows))
            return error_of(self.head, outputs, self.labels.take(rows, "targets")[0], spreads)

    def columns(self, rows: Rows) -> Rows:
        """Return the columns that a buffer keeps of these rows."""
        columns = _renamed(self.architecture.inputs_of(rows), INPUTS) | {"targets": self.head.targets(rows["action"])}
        if self.settings.learner.soft_labels:
            columns[SHORTFALLS] = (
                rows[SHORTFALLS] if SHORTFALLS in rows else certain(columns["targets"], self.head.size)
            )
        return columns | {PLACE: rows[PLACE]} if PLACE in rows else columns

    def next_columns(self, rows: Rows) -> Rows:
        """Return the columns that say where these steps led, for a critic."""
        return _renamed(self.architecture.inputs_of(rows, "next_"), NEXT_INPUTS) | {"terminated": rows["terminated"]}

    def take_inputs(
        self, buffer: "Buffer", rows: "torch.Tensor | None", kind: str = INPUTS, network: str = "student"
    ) -> dict[str, Any]:
        """Return a network's inputs for these rows, with the state of its memory. `kind` is INPUTS or NEXT_INPUTS."""
        inputs = {name: buffer.take(rows, _in_buffer(name, kind))[0] for name in self._layout.columns}
        if self._history:
            networks = self._networks_with_memory()
            name = network if network in networks else TRAINED
            inputs[STATE] = self._history.states_before(name, networks[name], *buffer.take(rows, PLACE))
        return inputs

    def train(self, updates: int, decay: float, generator: np.random.Generator) -> float:
        """Train for one round, and return the mean loss. `decay` is the share of the learning rate that is left."""
        import torch

        from adapmen_ray.core.adam import without_subnormals

        with self.network_set.learning(generator, self.device):
            changes = self._history.change_deviations if self._history else None
            self._normalisation.apply_to(self.networks.values(), changes)
            piecewise = self._rivalry.begin_round(is_late=decay < 1) if self._rivalry else []
            if self._action_fit:
                self._fit_actions(self._action_fit, piecewise, decay)
            if self.architecture.scale_actions or self.architecture.centre_actions:
                self.architecture.measure_as(self.student.weights())
            self.head.send_constants(torch.zeros((), device=self.device))
            if self._rivalry and piecewise and decay > _LEAST_DECAY_FOR_A_SEARCH:
                self._search_for_phases(self._rivalry.phases, piecewise)
            if self._held_out and self._averages:
                self._draw_dropout(self._held_out.dropout, generator)
            with without_subnormals():
                loss = self.update(updates, decay, generator)
            weights = (weight for network in self.networks.values() for weight in network.parameters())
            if not torch.stack([value.isfinite().all() for value in (loss, *weights)]).all():
                raise AdapMenError(
                    "The student's loss is no longer finite, so its update was dropped. Lower learner.lr."
                )
        return float(loss)

    def _fit_actions(self, fit: ActionFit, piecewise: list["Network"], decay: float) -> None:
        vectors, actions = self._vectors_and_actions(self._spread_rows(ERROR_SAMPLE))
        if decay > _LEAST_DECAY_FOR_A_SEARCH:
            fit.refit(vectors, actions, self.labels.added)
        fit.apply_to(self.networks.values(), vectors, actions, to_host(self._spreads()), piecewise)

    def _vectors_and_actions(self, rows: "torch.Tensor") -> list[np.ndarray]:
        actions = self.head.embed(*self.labels.take(rows, "targets"))
        vectors = self._vectors_in(rows) if self._layout.vectors else actions[:, :0]
        return [each.astype(np.float64) for each in to_host((vectors, actions))]

    def _search_for_phases(self, phases: Phases, networks: list["Network"]) -> None:
        if phases.is_due(self.labels.added):
            vectors, actions = self._vectors_and_actions(rows := self._spread_rows(SEARCHED_LABELS))
            rest = self._action_fit.left_to_learn(vectors, actions) if self._action_fit else actions
            phases.search(networks, self._vectors_in(rows), rest, self.labels.added)

    def _draw_dropout(self, share: float, generator: np.random.Generator) -> None:
        from adapmen_ray.core.few_labels import dropout_masks

        shape = self.settings.learner.batch_size, self.architecture.hidden
        masks = dropout_masks(share, *shape, generator, self.device)
        for name in self._averages:
            self.networks[name].dropout_masks = masks

    def sample_inputs(self) -> Rows:
        """Return the observations of evenly spaced labels, in the buffer's order."""
        rows = self._spread_rows(2 * self.error_sample)
        return {
            name: self.labels.take(rows, _in_buffer(name, INPUTS))[0].cpu().numpy() for name in self._layout.columns
        }

    def _spread_rows(self, most: int) -> "torch.Tensor":
        import torch

        return torch.arange(0, len(self.labels), 1 + len(self.labels) // most, device=self.device)

    def _vectors_in(self, rows: "torch.Tensor") -> "torch.Tensor":
        import torch

        return torch.cat(self.labels.take(rows, *(_in_buffer(name, INPUTS) for name in self._layout.vectors)), 1)

    def update(self, updates: int, decay: float, generator: np.random.Generator) -> "torch.Tensor":
        """Take the round's gradient steps, and return the student's mean loss."""
        if self._rivalry and self._rivalry.is_open:  # It gets the same batches.
            self.imitate(RIVALS[self._learning], updates, decay, copy.deepcopy(generator))
        return self.imitate(self._learning, updates, decay, generator)

    def loss(self, outputs: "torch.Tensor", targets: "torch.Tensor") -> "torch.Tensor":
        """Return what the student minimises, from the network's raw outputs."""
        learner = self.settings.learner
        if learner.few_labels:
            outputs = self.head.unsaturated(outputs, targets)
        return self.head.loss(outputs, targets, learner.huber)

    def imitate(self, name: str, updates: int, decay: float, generator: np.random.Generator) -> "torch.Tensor":
        import torch

        learner, network, average = self.settings.learner, self.networks[name], self._averages.get(name)
        total, rate = torch.zeros((), device=self.device), self.learning_rate * decay
        shrinkage, targets_of = self._shrinkage(rate), self._target_reader()
        precision: Any = contextlib.nullcontext()
        if self._mixed_precision:  # Autocast's cache would keep the weights from before the optimiser's step.
            precision = torch.autocast(self.device.type, torch.bfloat16, cache_enabled=False)
        for batch in self._batches(generator, updates):
            with precision:
                outputs, rows = self._outputs_and_rows(name, batch)
                loss = self.loss(outputs.float(), targets_of(rows))
            self.descend(loss, {name: rate})
            if learner.sparsity:
                network.shrink_inputs(shrinkage)
            if average:
                average.follow()
            total += loss.detach()
        if average:
            average.copy_statistics()
        return total / updates

    def _batches(self, generator: np.random.Generator, updates: int) -> Iterable[Any]:
        if self._history:
            return self._history.draw(generator, updates)
        return self.labels.draw(generator, updates, self.settings.learner.batch_size)

    def _outputs_and_rows(self, name: str, batch: Any) -> tuple["torch.Tensor", "torch.Tensor"]:
        network: Any = self.networks[name]
        if self._history:
            return self._history.outputs_and_rows(name, network, batch)
        return network(self.take_inputs(self.labels, batch)), batch

    def _target_reader(self) -> Callable[["torch.Tensor"], "torch.Tensor"]:
        from adapmen_ray.core.soft_labels import probabilities, temperature_of

        if not self.settings.learner.soft_labels:
            return lambda rows: self.labels.take(rows, "targets")[0]
        temperature = temperature_of(*self.labels.take(None, SHORTFALLS))
        return lambda rows: probabilities(temperature, *self.labels.take(rows, SHORTFALLS, "targets"))

    def _shrinkage(self, rate: float) -> "float | torch.Tensor":
        """Return the group lasso's step, as one number for all vector inputs or as one for each."""
        import torch

        from adapmen_ray.core.few_labels import redundancy

        learner = self.settings.learner
        amount = rate * (learner.sparsity or 0)
        if (
            not (amount and learner.few_labels and self._layout.vectors)
            or len(self._layout.vector_ranges()) > _MOST_CORRELATED
        ):
            return amount
        factors = redundancy(self._vectors_in(self._spread_rows(ERROR_SAMPLE)))
        if self.architecture.phase_inputs:
            factors = torch.cat((factors, factors.new_ones(PHASE_INPUTS)))
        return amount * factors

    def descend(self, loss: "torch.Tensor", rates: dict[str, float]) -> None:
        """Take one step for each named network, at its own learning rate."""
        import torch

        for name in rates:
            self.optimizers[name].zero_grad()
        loss.backward()
        for name, rate in rates.items():
            if self.architecture.memory == "gru":  # Gradients through time can explode.
                torch.nn.utils.clip_grad_norm_(self.networks[name].parameters(), 1, foreach=True)
            self.optimizers[name].step(rate)

    def buffer_error(self, generator: np.random.Generator) -> float:
        rows = self.labels.draw(generator, self.error_sample) if len(self.labels) > self.error_sample else None
        outputs, (targets,) = self._students_outputs(rows), self.labels.take(rows, "targets")
        return float(self.head.errors(outputs, targets, self.settings.threshold).mean())

    def _students_outputs(self, rows: "torch.Tensor | None") -> "torch.Tensor":
        import torch

        if rows is None and self._layout.images:
            rows = torch.arange(len(self.labels), device=self.device)
        parts = rows.split(_IMAGES_AT_ONCE) if rows is not None and self._layout.images else [rows]
        with torch.no_grad():
            return torch.cat([self.student(self.take_inputs(self.labels, part)) for part in parts])

    def features(self, rows: "torch.Tensor | None") -> np.ndarray:
        """Return the student's last hidden layer for these labels, as the actors get it from the graph."""
        if self.architecture.module or not self._layout.images:
            inputs = to_host(self.take_inputs(self.labels, rows))
            return forward_with_features(self.graph, self.student.weights())(inputs)[1]
        # Images would have to leave the device, and ONNX Runtime is slow to load a large network anew.
        seen, last_layer = list[Any](), self.student.get_submodule(f"layers.{len(self.architecture.hidden)}")
        with last_layer.register_forward_pre_hook(lambda _, inputs: seen.extend(inputs)):
            self._students_outputs(rows)
        return narrowed(np.concatenate(to_host(seen)))

    def state(self) -> Rows:
        state = self._normalisation.state() | ({"derived": self._derived} if len(self._derived) else {})
        for name, buffer in self._buffers.items():
            state |= prefixed(f"buffer/{name}", buffer.rows()) | {f"added/{name}": np.array(buffer.added)}
        for name, part in self._parts().items():
            state |= prefixed(name, part.state())
        return state | self.network_set.state()

    def _parts(self) -> dict[str, Any]:
        parts = {"history": self._history, "phases": self._rivalry, "action_fit": self._action_fit}
        return {name: part for name, part in (parts | {"held_out": self._held_out}).items() if part}

    def restore(self, state: Rows) -> None:
        self.network_set.restore(state)
        self._normalisation.restore(state)
        self._derived = state.get("derived", self._derived[:0])
        for name, part in self._parts().items():
            part.restore(section(state, name))
        for name, buffer in self._buffers.items():
            buffer.restore(section(state, f"buffer/{name}"), int(state[f"added/{name}"]))


def _in_buffer(column: str, kind: str) -> str:
    return kind + column.removeprefix(OBSERVATION)


def _renamed(inputs: Rows, kind: str) -> Rows:
    return {_in_buffer(name, kind): values for name, values in inputs.items()}


def gains_from_bfloat16(device: "torch.device", on_images: bool, work: int) -> bool:
    """Say whether reduced precision is worth its casts. `work` is the network's weights times the batch size."""
    import torch

    if device.type == "cuda":
        return (on_images or work > _WORK_THAT_FILLS_A_GPU) and torch.cuda.is_bf16_supported(including_emulation=False)
    # It halves the time of convolutions on a CPU that has the instructions, and slows them on any other.
    return device.type == "cpu" and on_images and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
