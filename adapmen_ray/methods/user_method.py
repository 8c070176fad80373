"""Load the user's own method, and check what its gate and its ask rule return."""

from functools import partial
from typing import Any

import numpy as np
from pydantic import BaseModel, ValidationError

from adapmen_ray.core.asking import AskRule
from adapmen_ray.core.gate import Gate, GateContext
from adapmen_ray.core.messages import Decision, PolicySnapshot, Step, Sums
from adapmen_ray.core.method import Method
from adapmen_ray.core.trainer import Trainer
from adapmen_ray.errors import AdapMenError, blaming, suggestion
from adapmen_ray.settings.schema import Settings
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
        if not (kind.ask_rule is None or _is_subclass(kind.ask_rule, AskRule)):
            raise AdapMenError(f"The ask_rule of {name} is not a subclass of adapmen_ray.AskRule. Make it one.")
        if not _is_subclass(kind.trainer, Trainer):
            raise AdapMenError(f"The trainer of {name} is not a subclass of adapmen_ray.Trainer. Make it one.")
        if not _is_subclass(kind.Options, BaseModel):
            raise AdapMenError(f"The Options of {name} are not a subclass of Method.Options. Make them one.")
        method = kind(settings, _read_options(kind.Options, settings))
    method.build_gate = partial(_CheckedGate, method.gate)
    if method.ask_rule_in_use:
        method.build_ask_rule = partial(_CheckedAskRule, method.ask_rule_in_use)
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


def _checked(culprit: str, name: str, given: Any, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Refuse a wrong shape, which would otherwise be broadcast and give wrong labels without a word."""
    values = np.asarray(given)
    if values.shape != shape or values.dtype.kind not in "biuf" or np.isnan(values).any():
        raise AdapMenError(
            f"{culprit} gave {name}={values!r:.60}. Give numbers of shape {shape}, with a row for each "
            "environment copy and no NaN."
        )
    return values.astype(dtype)


class _CheckedAskRule(AskRule):
    """This runs the user's ask rule, and reports its mistakes under the method's name."""

    def __init__(self, kind: type[AskRule], context: GateContext) -> None:
        self._culprit = f"The ask_rule of method={context.settings.method}"
        with blaming(self._culprit):
            self._rule = kind(context)

    def receive(self, snapshot: PolicySnapshot) -> None:
        self._rule.receive(snapshot)

    def choose(self, step: Step) -> np.ndarray:
        with blaming(self._culprit):
            return _checked(self._culprit, "choose(step)", self._rule.choose(step), step.elapsed.shape, bool)

    def note_granted(self, step: Step) -> None:
        self._rule.note_granted(step)


class _CheckedGate(Gate):
    """This runs the user's gate, and reports its mistakes under the method's name."""

    def __init__(self, make_gate: Any, context: GateContext) -> None:
        super().__init__(context)
        self._culprit = f"The gate of method={context.settings.method}"
        with blaming(self._culprit):
            self._gate = make_gate(context)
        if not isinstance(self._gate, Gate):
            raise AdapMenError(f"{self._culprit} is not an adapmen_ray.Gate. Make it a subclass of that.")

    def receive(self, snapshot: PolicySnapshot) -> None:
        with blaming(self._culprit):
            self._gate.receive(snapshot)

    def decide(self, step: Step) -> Decision:
        with blaming(self._culprit):
            decision = self._gate.decide(step)
            if not isinstance(decision, Decision):
                raise AdapMenError(f"{self._culprit} returned a {type(decision).__name__}. Return a Decision.")
            check, rows = partial(_checked, self._culprit), step.elapsed.shape
            return Decision(
                check("expert_actions", decision.expert_actions, step.student_actions.shape, self.head.dtype),
                check("gaps", decision.gaps, rows, np.float64),
                check("takeovers", decision.takeovers, rows, bool),
                None if decision.asked is None else check("asked", decision.asked, rows, bool),
            )

    def take_sums(self) -> Sums:
        with blaming(self._culprit):
            return {str(name): float(value) for name, value in self._gate.take_sums().items()}
