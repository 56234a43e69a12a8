"""How a measurement may differ from its prediction, and which ones are outliers."""

import numpy as np

from .._checks import Array

# A residual this many times the given quantile of them is an outlier's.
OUTLIER_RATIO, _OUTLIER_QUANTILE = 6, 0.7
NORMAL_MEDIAN = 0.6745  # of |N(0, 1)|
_LEAST_COUNT = 0.3  # of the mean count
_MOST_COUNTS = 1e18  # that NumPy can draw
_STUDENT_PEAK = 0.375  # the density at 0, with 4 degrees of freedom


def spread(values: Array) -> float:
    return float(np.median(np.abs(values - np.median(values))))


def outlier_threshold(sizes: Array, least: float) -> float:
    """The largest residual of a sound measurement."""
    threshold = max(OUTLIER_RATIO * float(np.quantile(sizes, _OUTLIER_QUANTILE)), least)
    return threshold or float(sizes.max())


def winsorised(values: Array) -> Array:
    """Clipped to three times the range of the middle 80%."""
    low, high = np.quantile(values, [0.1, 0.9])
    clipped: Array = values.clip(2 * low - high, 2 * high - low) if high > low else values
    return clipped


def soundness(residual: Array, variance: Array, share: float, span: float) -> Array:
    """Each measurement's chance of being no outlier.

    Sound residuals follow Student's t. A `share` of all lie anywhere within `span`.
    """
    tail = 1 + residual**2 / (4 * variance)
    odds = tail**2 * np.sqrt(tail * variance) * (share / (1 - share) / _STUDENT_PEAK / span)
    return np.asarray(1 / (1 + odds))


class Loss:
    """The squared loss, which is that of Gaussian noise. Values are in the user's units."""

    name, is_robust = "squared", False
    is_likelihood = False  # it fixes the noise's variance, given the prediction
    has_gain = False  # but only up to a factor, as when a camera multiplies its counts
    least = -np.inf  # of the tensor

    def checked(self, name: str, y: Array) -> Array:
        """The measurements as the solvers take them."""
        return y

    def inliers(self, residual: Array, harmless: float) -> Array:
        """A residual up to `harmless` is never an outlier's."""
        return np.ones(len(residual), bool)

    def residual(self, y: Array, predicted: Array, typical: float) -> Array:
        """Signed, with the deviance as its square. `typical` is the mean of all of y."""
        return np.asarray(predicted - y)

    def linearised(
        self, y: Array, predicted: Array, typical: float, damping: float
    ) -> tuple[Array, Array]:
        """Targets and variances, whose squared loss has this one's gradient at the prediction.

        Where the loss flattens, its curvature is held at the share `damping` of its largest, which
        bounds a step.
        """
        return y, np.ones(len(y))

    def sample(self, clean: Array, level: float, weights: Array, rng: np.random.Generator) -> Array:
        """Measurements of these noiseless ones. `level` is the noise's, at weight 1."""
        return np.asarray(clean + level / np.sqrt(weights) * rng.standard_normal(len(clean)))


class Huber(Loss):
    name, is_robust = "huber", True

    def inliers(self, residual: Array, harmless: float) -> Array:
        sizes = np.abs(residual)
        return np.asarray(sizes <= outlier_threshold(sizes, harmless))


class Poisson(Loss):
    """The variance has a lower bound, so that a prediction of zero is not held certain."""

    name, is_likelihood, has_gain, least = "poisson", True, True, 0.0

    def checked(self, name: str, y: Array) -> Array:
        if y.dtype.kind == "c" or y.min() < 0:
            found = f"has dtype {y.dtype}" if y.dtype.kind == "c" else f"holds {y.min():g}"
            raise ValueError(f"{name} {found}; loss='poisson' expected counts, none negative")
        return y

    def residual(self, y: Array, predicted: Array, typical: float) -> Array:
        lower_bound = _LEAST_COUNT * typical or 1.0
        high, mean = np.maximum(y, lower_bound), np.maximum(predicted, lower_bound)
        # Twice the integral of (t - y) / max(t, lower bound), from y to the prediction.
        above = 2 * (mean - high - y * np.log(mean / high))
        below = (
            (np.minimum(predicted, lower_bound) - y) ** 2 - (np.minimum(y, lower_bound) - y) ** 2
        ) / lower_bound
        return np.asarray(np.sign(predicted - y) * np.sqrt((above + below).clip(0)))

    def linearised(
        self, y: Array, predicted: Array, typical: float, damping: float
    ) -> tuple[Array, Array]:
        return y, np.maximum(predicted, _LEAST_COUNT * typical or 1.0)

    def sample(self, clean: Array, level: float, weights: Array, rng: np.random.Generator) -> Array:
        return np.asarray(rng.poisson((clean * weights).clip(0, _MOST_COUNTS)) / weights)


class Logistic(Loss):
    """Signs are held as -2 and 2, which are the targets at log-odds of zero."""

    name, is_likelihood = "logistic", True

    def checked(self, name: str, y: Array) -> Array:
        found = np.unique(y)
        if not any(np.isin(found, pair).all() for pair in ((-1, 1), (0, 1))):
            shown = ", ".join(f"{value:g}" for value in found[:4]) + ", ..." * (len(found) > 4)
            raise ValueError(f"{name} holds {shown}; loss='logistic' expected -1 and 1, or 0 and 1")
        if y.dtype.kind == "c":
            raise ValueError(f"{name} has dtype {y.dtype}; loss='logistic' expected real signs")
        return np.where(y > 0, 2.0, -2.0)

    def residual(self, y: Array, predicted: Array, typical: float) -> Array:
        return np.asarray(-np.sign(y) * np.sqrt(2 * np.logaddexp(0, -np.sign(y) * predicted)))

    def linearised(
        self, y: Array, predicted: Array, typical: float, damping: float
    ) -> tuple[Array, Array]:
        mean = np.tanh(predicted / 2)
        variances = 4 / np.maximum(1 - mean**2, damping)
        return predicted + variances * (np.sign(y) - mean) / 2, variances

    def sample(self, clean: Array, level: float, weights: Array, rng: np.random.Generator) -> Array:
        return np.where(clean > rng.logistic(size=len(clean)), 2.0, -2.0)


LOSSES = {loss.name: loss for loss in (Loss(), Huber(), Poisson(), Logistic())}
