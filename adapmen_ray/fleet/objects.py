"""A handle carries a large value between actors."""

import uuid
from typing import Any, Generic, TypeVar

from adapmen_ray.errors import AdapMenError

T = TypeVar("T")
U = TypeVar("U")


class ObjectLostError(AdapMenError):
    """An object dies with the actor that put it in the store."""


class ObjectHandle(Generic[T]):
    """On Ray, the value is serialised once into the object store, and only its reference passes through the driver.

    Ray would send a small return value through the driver itself.
    """

    def __init__(self, value: T, on_ray: bool) -> None:
        self.key = uuid.uuid4().int  # It tells a receiver whether it has opened this very value before.
        self._on_ray = on_ray
        self._content: Any = value
        if on_ray:
            import ray

            self._content = ray.put(value)

    def open(self) -> T:
        if self._on_ray:
            import ray

            try:
                return ray.get(self._content)
            except ray.exceptions.ObjectLostError:
                raise ObjectLostError("The learner died, and its weights with it.") from None
        return self._content

    def reply(self, value: U) -> "ObjectHandle[U]":
        """Return a handle for another value, which travels as this one did."""
        return ObjectHandle(value, self._on_ray)
