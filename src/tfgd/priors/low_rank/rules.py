"""The rules for ranks and for stopping, which the compiled solver and its twin both follow."""

from dataclasses import asdict, dataclass

from ... import _core
from ..._cached import cached_property
from ...problem.rows import SPIKE, UNEVEN


@dataclass(frozen=True)
class Rules:
    # The Marchenko-Pastur edge wavers by size^(-2/3) (Tracy-Widom). These multiples of that let
    # about one noise component in a thousand pass.
    margin_general: float = 1.1
    margin_psd: float = 1.7
    # A component on the edge could come and go for ever. Dropped twice at one noise level, it next
    # stays unless it withers to a share of the edge; dropped three times, it does not return.
    drops_to_stay: int = 2
    drops_to_ban: int = 3
    withered: float = 0.05
    new_level: float = 0.8  # of the last edge
    # A search that passes half of the full rank is cut where its values fall by `elbow`, or at
    # half if they are negligible there.
    always_low_rank: int = 6
    elbow: float = 4
    negligible: float = 0.01
    longest_review_gap: int = 4  # iterations

    exact_residual: float = 1e-10
    settled_gain: float = 0.1  # of the squared residual: what the last step gained
    # The steps after the last may change the squared error by the first share of its statistical
    # limit, and the squared residual by the second.
    excess_error: float = 0.025
    excess_residual: float = 0.003
    backtracks: int = 7

    # Unfitted components stand out at about 2.6 spare measurements to each of their unknowns,
    # a law that says little of a few measurements. With fewer, the edge is lowered to these shares.
    spare_measurements: float = 3
    few_measurements: float = 50
    first_lowering: float = 0.75
    second_lowering: float = 0.55
    iterations_per_threshold: int = 30

    uneven: float = UNEVEN
    spike: float = SPIKE

    # Spare components slow a descent to a crawl. So an exact fit that took more iterations than
    # this must come back after each factor entry is perturbed, to a share of its weakest component.
    fitted: float = 1e-6  # the residual of such a fit
    brisk_fit: int = 30
    perturbation: float = 0.05
    returned: float = 1e-3

    # A compiled solve gives up unless the residual falls to `progress` in `patience` iterations.
    patience: int = 80  # more than both lowered edges take
    progress: float = 0.1
    # float32 rounds at 6e-8 of the distance from the last exact read. A residual of this share of
    # that distance still has three digits.
    trusted_residual: float = 1e-4

    @cached_property
    def compiled(self) -> _core.Rules:
        return _core.Rules(asdict(self))


RULES = Rules()
