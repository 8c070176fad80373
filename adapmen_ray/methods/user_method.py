"""The user's own method: loading it, and checking what its gate answers."""

from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from adapmen_ray.core.gate import Decision, Gate, GateContext, Step
from adapmen_ray.core.messages import PolicySnapshot, Sums
from adapmen_ray.core.method import Method
from adapmen_ray.core.trainer import Trainer
from adapmen_ray.errors import AdapMenError, blaming, suggestion
from adapmen_ray.settings.schema import Settings
from adapmen_ray.students.inference import Forward
from adapmen_ray.user_code import check_reference, import_attribute


def load_user_method(settings: Settings) -> Method:
    name = f"method={settings.method}"
    check_reference("method", settings.method)
    with blaming(f"Loading {name}"):
        kind = import_attribute(settings.method)
        if not _is_subclass(kind, Method):
            raise AdapMenError(f"{name} is not a subclass of adapmen_ray.Method. Name one.")
        if not callable(getattr(kind, "gate", None)):
            raise AdapMenError(f"{name} has no gate. Set `gate` in its class to a subclass of adapmen_ray.Gate.")
        if not _is_subclass(kind.trainer, Trainer):
            raise AdapMenError(f"The trainer of {name} is not a subclass of adapmen_ray.Trainer. Make it one.")
        if not _is_subclass(kind.Options, BaseModel):
            raise AdapMenError(f"The Options of {name} are not a subclass of Method.Options. Make them one.")
        if misfit := kind.misfit(settings):
            raise AdapMenError(f"{misfit}.")
        method = kind(settings, _read_options(kind.Options, settings))
    make_gate = method.gate
    method.gate = lambda context: _CheckedGate(make_gate, context)
    return method


def _is_subclass(value: Any, parent: type) -> bool:
    return isinstance(value, type) and issubclass(value, parent)


def _read_options(model: type[BaseModel], settings: Settings) -> BaseModel:
    known = list(model.model_fields)
    for key in settings.method_options.keys() - known:
        raise AdapMenError(
            f"method={settings.method} has no option '{key}'.{suggestion(key, known)} "
            f"Its options are: {', '.join(known) or 'none'}."
        )
    try:
        return model.model_validate(settings.method_options)
    except ValidationError as error:
        problems = (f"method_options.{'.'.join(map(str, each['loc']))}: {each['msg']}." for each in error.errors())
        raise AdapMenError(f"method={settings.method} refuses its options. {' '.join(problems)}") from None


class _CheckedGate(Gate):
    """The user's gate. A wrong shape would otherwise be broadcast, and give wrong labels without a word."""

    def __init__(self, make_gate: Any, context: GateContext) -> None:
        super().__init__(context)
        self._culprit = f"The gate of method={context.settings.method}"
        with blaming(self._culprit):
            self._gate = make_gate(context)
        if not isinstance(self._gate, Gate):
            raise AdapMenError(f"{self._culprit} is not an adapmen_ray.Gate. Make it a subclass of that.")
        self.name, self.notice = self._gate.name, self._gate.notice

    def receive(self, snapshot: PolicySnapshot, student: Forward) -> Forward:
        with blaming(self._culprit):
            return self._gate.receive(snapshot, student) or student

    def decide(self, step: Step) -> Decision:
        with blaming(self._culprit):
            decision = self._gate.decide(step)
            if not isinstance(decision, Decision):
                raise AdapMenError(f"{self._culprit} returned a {type(decision).__name__}. Return a Decision.")
            rows = step.elapsed.shape
            return Decision(
                expert_actions=self._checked(decision, "expert_actions", step.student_actions.shape, self.head.dtype),
                gaps=self._checked(decision, "gaps", rows, np.float64),
                takeovers=self._checked(decision, "takeovers", rows, bool),
            )

    def _checked(self, decision: Decision, field: str, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        values = np.asarray(getattr(decision, field))
        if values.shape != shape or values.dtype.kind not in "biuf" or np.isnan(values).any():
            raise AdapMenError(
                f"{self._culprit} gave {field}={values!r:.60}. Give numbers of shape {shape}, with a row for each "
                "environment copy and no NaN."
            )
        return values.astype(dtype)

    def take_sums(self) -> Sums:
        with blaming(self._culprit):
            return {str(name): float(value) for name, value in self._gate.take_sums().items()}
