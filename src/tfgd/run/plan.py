"""What selection chose, as a value."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

Settings = Mapping[str, Any]


def _frozen(value: Any) -> Any:
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


@dataclass(frozen=True)
class View:
    """One reading of the data. The axes are the user's, or else those of the layout."""

    ordered: tuple[int, ...] = ()  # neighbours along these axes are alike
    variables: int | None = None  # each slice along this axis has a unit of its own
    power: float = 1.0  # the fit is to this power of the values; 0 is the logarithm
    faults: bool = False  # rare large values are faults, and inform no fit
    layout: str = ""  # another arrangement that the data's labels suggest
    only: tuple[int, ...] = ()  # these variables are fitted apart from the others
    stabilised: bool = False  # on the scale where the noise's variance does not follow the mean
    non_negative: bool = False  # no entry is below zero, as in a picture of light or of density

    @property
    def arrangement(self) -> tuple[str, tuple[int, ...]]:
        """Views that share it see the same tensor."""
        return self.layout, self.only

    def __str__(self) -> str:
        parts = [self.layout] * bool(self.layout)
        parts += [f"ordered axes {list(self.ordered)}" if self.ordered else "no ordered axis"]
        parts += [f"variables on axis {self.variables}"] * (self.variables is not None)
        parts += [f"only {list(self.only)}"] * bool(self.only)
        parts += ["root scale" if self.power else "log scale"] * (self.power != 1)
        parts += ["variance stabilised"] * self.stabilised
        parts += ["non-negative"] * self.non_negative
        return ", ".join(parts + ["spikes are faults"] * self.faults)


@dataclass(frozen=True)
class Stage:
    """One model of a prior. With no share in the answer, it is the start of a later one."""

    prior: str
    model: str = ""
    settings: tuple[tuple[str, Any], ...] = ()
    share: float = field(default=1.0, compare=False)  # each fit finds it anew
    view: View | None = None  # if it is not that of its plan

    @classmethod
    def of(cls, prior: str, model: str, settings: Settings, view: View | None = None) -> Self:
        return cls(prior, model, _frozen(list(settings.items())), view=view)

    def __str__(self) -> str:
        name = f"{self.prior}: {self.model}" if self.model else self.prior
        settings = ", ".join(f"{key}={value}" for key, value in self.settings)
        return f"{name} ({settings})" if settings else name


@dataclass(frozen=True)
class Plan:
    """The models that are fitted in turn, and the view of most of them. Print it to read it."""

    ndim: int
    view: View
    stages: tuple[Stage, ...]
    # The user's own priors. They are code, so a file or a pickle keeps only their names.
    _own: tuple[Any, ...] = field(default=(), repr=False, compare=False)

    @property
    def prior(self) -> str:
        """The one that makes most of the answer."""
        names = [stage.prior for stage in self.stages]
        return max(names, key=lambda name: sum(s.share for s in self.stages if s.prior == name))

    def __str__(self) -> str:
        lines = (
            (f"{s.share:5.0%} {s}" if s.share else f"start {s}") + f" under {s.view}" * bool(s.view)
            for s in self.stages
        )
        return "\n".join([f"view  {self.view}", *lines])

    def __reduce__(self) -> tuple[Any, ...]:
        return Plan, (self.ndim, self.view, self.stages)

    def _to_json(self) -> str:
        stages = list(map(asdict, self.stages))
        return json.dumps({"ndim": self.ndim, "view": asdict(self.view), "stages": stages})

    @classmethod
    def _from_json(cls, text: str) -> Self:
        def fields(given: Mapping[str, Any]) -> dict[str, Any]:
            return {name: _frozen(value) for name, value in given.items()}

        def stage(given: Mapping[str, Any]) -> Stage:
            view = given.get("view") and View(**fields(given["view"]))
            return replace(Stage(**fields({**given, "view": None})), view=view)

        plan = json.loads(text)
        stages = tuple(map(stage, plan["stages"]))
        return cls(int(plan["ndim"]), View(**fields(plan["view"])), stages)
