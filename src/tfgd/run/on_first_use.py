"""An array that is computed when it is first read."""

from collections.abc import Callable
from typing import Any

from .._checks import Array


class OnFirstUse:
    """Copies of a result share it. Once it has its value, it lets go of what it needed."""

    def __init__(self, compute: Callable[[Any], Array | None]) -> None:
        self._compute: Callable[[Any], Array | None] | None = compute
        self._value: Array | None = None

    def value(self, result: Any) -> Array | None:
        if (compute := self._compute) is not None:
            self._value, self._compute = compute(result), None
        return self._value


class LazyField:
    """A dataclass field that may be given an OnFirstUse, and is read as its value."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, instance: object, value: Any) -> None:
        vars(instance)[self._name] = None if value is self else value

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            return self
        held = vars(instance).get(self._name)  # an older pickle may lack it
        return held.value(instance) if isinstance(held, OnFirstUse) else held
