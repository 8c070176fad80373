"""Find an expert's `reset` and `executed`, and call them so that a mistake in either stops no run."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from adapmen_ray import findings
from adapmen_ray.errors import account_of
from adapmen_ray.students.student import Student
from adapmen_ray.user_code import signature_of, takes

RESET, EXECUTED = "reset", "executed"
_ARGUMENTS = {RESET: (), EXECUTED: ("actions",)}


def hook_of(expert: Any, name: str) -> Callable[..., Any] | None:
    """Return the expert's `reset` or `executed`, or None if it has none that does anything."""
    hook = getattr(expert, name, None)
    if not callable(hook) or hasattr(hook, "forward"):  # A recurrent network may have a layer named `reset`.
        return None
    if isinstance(expert, Student) and not expert._model.architecture.memory:
        return None
    code = getattr(hook, "__code__", None)
    return None if inspect.iscode(code) and not (code.co_names or code.co_freevars) else hook  # As with `pass`.


def restartability_of(expert: Any) -> bool | None:
    """Return whether the expert says that its state may be dropped in mid-episode, or None if it does not say."""
    said = False if isinstance(expert, Student) else getattr(expert, "restartable", None)
    return None if said is None else bool(said)


def forward_hooks(expert: Any, wrapper: Any) -> None:
    """Give a wrapper the hooks of the expert inside it."""
    wrapper.reset, wrapper.executed = hook_of(expert, RESET), hook_of(expert, EXECUTED)
    wrapper.restartable = restartability_of(expert)


class Hooks:
    """This knows which hooks of an expert may be called, and how. All the expert's duplicates share it."""

    def __init__(self, expert: Any) -> None:
        self._takes_copies: dict[str, bool] = {}
        self._warnings: set[str] = set()
        for name, arguments in _ARGUMENTS.items():
            if (hook := hook_of(expert, name)) is None:
                continue
            named = {"copies": None} if takes(hook, "copies") else {}
            try:
                if signature := signature_of(hook):
                    signature.bind(*arguments, **named)
            except TypeError:
                self.warn_once(
                    f"The expert's {name}{signature} does not fit {name}({', '.join(arguments)}) or "
                    f"{name}({', '.join((*arguments, 'copies'))}), so it is never called. If the expert keeps a state, "
                    "give it one of those forms."
                )
            else:
                self._takes_copies[name] = bool(named)

    def __bool__(self) -> bool:
        return bool(self._takes_copies)

    def __contains__(self, name: str) -> bool:
        return name in self._takes_copies

    def takes_copies(self, name: str) -> bool:
        return self._takes_copies.get(name, False)

    def call(self, expert: Any, name: str, copies: list[int], *arguments: Any) -> None:
        """Call the hook, if it may be called. One that raises an exception is never called again."""
        if name not in self:
            return
        named = {"copies": np.array(copies)} if self._takes_copies[name] else {}
        try:
            getattr(expert, name)(*arguments, **named)
        except Exception as error:
            del self._takes_copies[name]
            self.warn_once(
                f"The expert's {name} failed, so it is not called again. If the expert keeps a state, its answers may "
                f"be wrong until you correct that. {account_of(error)}"
            )

    def warn_once(self, text: str) -> None:
        if text not in self._warnings:
            self._warnings.add(text)
            findings.warn("expert-state", text)
