"""A large value on its way between actors."""

from typing import Any, Generic, TypeVar

from adapmen_ray.errors import AdapMenError

T = TypeVar("T")
U = TypeVar("U")


class ParcelLostError(AdapMenError):
    """A parcel dies with the actor that packed it."""


class Parcel(Generic[T]):
    """On Ray, the value is serialised once into the object store, and only its reference passes through the driver.

    Ray would send a small return value through the driver itself.
    """

    def __init__(self, value: T, on_ray: bool) -> None:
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
                raise ParcelLostError("The learner died, and its weights with it.") from None
        return self._content

    def reply(self, value: U) -> "Parcel[U]":
        """A parcel that travels as this one did."""
        return Parcel(value, self._on_ray)
