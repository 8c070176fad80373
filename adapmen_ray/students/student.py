"""This is the student that `load_student` returns. It checks what the user passes, and hands that to a Policy."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces

from adapmen_ray.errors import AdapMenError
from adapmen_ray.spaces.layout import KeyPath, follow, nest, parts_of
from adapmen_ray.spaces.masks import checked_mask
from adapmen_ray.spaces.validity import check_valid, valid_rows
from adapmen_ray.students import header
from adapmen_ray.students.architecture import StudentModel
from adapmen_ray.students.graph import Weights
from adapmen_ray.students.policy import Policy

if TYPE_CHECKING:
    from adapmen_ray.students.torch_student import StudentPolicy


class Student:
    """This is a trained policy. `student(observation)` gives one action, and `student.act(observations)` a batch.

    Both raise AdapMenError for NaN, infinity or a choice outside its space, and then leave the memory as it was.
    """

    def __init__(self, model: StudentModel) -> None:
        self.observation_space = model.architecture.observation_space
        self.action_space = model.architecture.action_space
        self._model, self._layout, self._head = model, model.architecture.input_layout, model.architecture.head
        self._policy = Policy.of(model)

    def __reduce__(self) -> tuple[Any, ...]:
        return unpickle, (header.VERSION, header.header_of_student(self._model), self._model.arrays)

    def __call__(self, observation: Any, action_mask: Any = None) -> Any:
        """Return one action. `action_mask` is true for the discrete actions that are allowed."""
        masks = None if action_mask is None else [action_mask]
        return self._head.each(self._decide(observation, masks, is_batch=False))[0]

    def act(self, observations: Any, action_masks: Any = None) -> Any:
        return self._head.unpack(self._decide(observations, action_masks, is_batch=True))

    def unfamiliarity(self, observation: Any) -> Any:
        """Return how unlike those of training an observation is, or an array for a batch. Above 1 it is unfamiliar.

        It is infinite for one that the student would refuse. The student's memory is neither read nor changed.
        """
        familiar, given, leaves = self._model.require_familiar(), self._with_its_key(observation), self._layout.leaves
        path, leaf = next(iter(leaves.items()))
        is_batch = _part_of(given, path).ndim > len(leaf.space.shape or ())
        batch = self._as_batch(given, is_batch)
        valid = np.all([valid_rows(leaf.space, follow(batch, path)) for path, leaf in leaves.items()], 0)
        scores = np.full(len(valid), np.inf, np.float32)
        if valid.any():
            inputs = self._layout.encode(nest(self.observation_space, lambda path: follow(batch, path)[valid]))
            scores[valid] = familiar.unfamiliarity(inputs, self._layout)
        return scores if is_batch else float(scores[0])

    def reset(self, rows: Any = None) -> None:
        """Call this at the start of each episode. In a batch, `rows` is a mask or the indices of those that start."""
        if rows is None or len(rows := np.atleast_1d(rows)):
            self._policy.reset(rows)

    def _with_own_memory(self) -> "Student":
        """Return a student that shares this one's loaded network, and starts with an empty memory."""
        other = object.__new__(Student)
        vars(other).update(vars(self), _policy=copy.copy(self._policy))
        other.reset()
        return other

    def to_torch(self, module: str | None = None) -> "StudentPolicy":
        """Return a copy to train further. A student made with `student.module` needs that `file.py:attr` again."""
        from adapmen_ray.students.torch_student import StudentPolicy

        architecture = self._model.architecture
        if (module is None) != (architecture.module is None):
            raise AdapMenError(
                "This student has no student.module. Call to_torch() with no argument."
                if module
                else 'This student was made with student.module. Name that code again: to_torch("file.py:attr").'
            )
        policy = StudentPolicy(replace(architecture, module=module))
        try:
            policy.network.set_weights(self._model.weights)
        except RuntimeError:
            raise AdapMenError(f"{module} has other layers than this student. Name the one that it had.") from None
        return policy.eval()

    def _decide(self, given: Any, masks: Any, is_batch: bool) -> np.ndarray:
        if masks is not None:
            masks = np.array([checked_mask(row, self._head) for row in masks])
        batch = self._as_batch(self._with_its_key(given), is_batch)
        check_valid(self.observation_space, batch)
        proposal = self._policy.propose(self._layout.encode(batch), masks)
        if not np.isfinite(proposal.outputs).all():
            raise AdapMenError("The student's network gives NaN or infinity for this observation. Check its units.")
        self._policy.executed(proposal.actions)
        return proposal.actions

    def _with_its_key(self, given: Any) -> Any:
        """Let a student of one key also take that key's value alone."""
        keys = [key for key, _ in parts_of(self.observation_space)]
        if self._model.architecture.keys and len(keys) == 1 and not isinstance(given, Mapping | tuple):
            return {keys[0]: given}
        return given

    def _as_batch(self, given: Any, is_batch: bool) -> Any:
        def part(path: KeyPath) -> np.ndarray:
            values = _part_of(given, path)
            batch, space = values if is_batch else values[None], self._layout.leaves[path].space
            may_be_flat = path or not isinstance(space, spaces.Box)
            has_its_size = batch.ndim and math.prod(batch.shape[1:]) == math.prod(space.shape or ())
            if not (has_its_size and (may_be_flat or batch.shape[1:] == space.shape)):
                raise ValueError(
                    f"The student takes observations of shape {space.shape}, not {batch.shape[1:]}. "
                    "Give student(observation) one observation, or student.act(observations) a batch."
                )
            return batch

        return nest(self.observation_space, part)


def _part_of(observation: Any, path: KeyPath) -> np.ndarray:
    try:
        return np.asarray(follow(observation, path))
    except (KeyError, IndexError, TypeError):
        raise ValueError(f"The student needs {list(path)} in its observation, and this one lacks it.") from None


def unpickle(version: int, description: dict[str, Any], weights: Weights) -> Student:
    """Rebuild a pickled student. Users' pickles name this function, so it stays where it is."""
    return Student(header.student_from(version, description, weights))
