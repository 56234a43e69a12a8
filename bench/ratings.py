"""Ratings: `complete` with no options, beside cmfrec and beside row and column offsets alone.

The sets are generated. Each has offsets for users and films, some tastes and much noise, and is
rounded to five stars. A few users and films have most of the ratings. A tenth are held out.
"""

import warnings
from functools import partial

import numpy as np
import scipy.sparse
from scipy.ndimage import gaussian_filter1d

import tfgd
from tfgd.host.threads import default_threads

from .harness import median_time, run_parts

PENALTIES = 3, 6, 10, 15, 25, 40  # cmfrec's default is 10
NOISE = 0.8  # in stars


def lognormal(rng, count, width):
    return rng.lognormal(0, width, count)


def power_law(rng, count, exponent):
    return rng.permutation(np.arange(1.0, count + 1) ** -exponent)


def ratings(shape, tastes, share, popularity=lognormal, widths=(0.9, 1.2), is_ordered=False):
    """`tastes` are the components' sizes. If ordered, films go by popularity, and neighbours are
    a little alike."""
    rng, tastes = np.random.default_rng(0), np.asarray(tastes)
    users, films = (popularity(rng, n, width) for n, width in zip(shape, widths, strict=True))
    offsets = rng.normal(0, 0.4, shape[0]), rng.normal(0, 0.3 if is_ordered else 0.45, shape[1])
    if is_ordered:
        films, drift = np.sort(films)[::-1], gaussian_filter1d(rng.standard_normal(shape[1]), 6)
        offsets[1][:] += 0.4 * drift / drift.std()
    i, j = np.nonzero(
        rng.random(shape) < share * np.outer(users / users.mean(), films / films.mean())
    )
    left, right = (rng.standard_normal((n, len(tastes))) for n in shape)
    liking = 3.5 + offsets[0][i] + offsets[1][j] + np.vecdot(left[i] * tastes, right[j])
    stars, is_held = rng.normal(liking, NOISE).round().clip(1, 5), rng.random(len(i)) < 0.1
    known = scipy.sparse.coo_array((stars[~is_held], (i[~is_held], j[~is_held])), shape)
    return known, (i[is_held], j[is_held]), stars[is_held]


def decaying(count):
    return 0.3 * np.arange(1.0, count + 1) ** -0.7


SETS = {
    "ordered films": partial(ratings, (900, 1600), [0.2] * 3, 0.09, is_ordered=True),
    "20 fading tastes": partial(ratings, (943, 1682), decaying(20), 0.07),
    "power law": partial(ratings, (943, 1682), decaying(20), 0.1, power_law, (0.5, 0.8)),
    "small": partial(ratings, (300, 200), [0.3] * 3, 0.15),
    "dense": partial(ratings, (500, 400), [0.25] * 5, 0.5),
    "tall": partial(ratings, (5000, 100), [0.3] * 4, 0.2),
    "10 tastes": partial(ratings, (2000, 1000), [0.2] * 10, 0.05),
    "very sparse": partial(ratings, (4000, 3000), [0.25] * 5, 0.005),
    "a million": partial(ratings, (6040, 3706), decaying(30), 0.05, is_ordered=True),
}


def offsets(known, penalty=5, sweeps=10):
    (i, j), (n1, n2), mean = known.coords, known.shape, known.data.mean()

    def shrunk_means(index, values, count):
        return np.bincount(index, values, count) / (np.bincount(index, minlength=count) + penalty)

    columns = np.zeros(n2)
    for _ in range(sweeps):
        rows = shrunk_means(i, known.data - mean - columns[j], n1)
        columns = shrunk_means(j, known.data - mean - rows[i], n2)
    return lambda i, j: mean + rows[i] + columns[j]


def with_cmfrec(known, **options):
    from cmfrec import CMF

    return CMF(nthreads=default_threads(), **options).fit(scipy.sparse.coo_matrix(known)).predict


def with_tfgd(known):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "nothing is observed|the observed entries form")
        return tfgd.complete(known).predict


def compared():
    """Errors are root-mean-square, in stars. The tuned penalty is the best on the held-out ones."""
    for name, build in SETS.items():
        known, places, stars = build()

        def error(predict, places=places, stars=stars):
            return f"{np.sqrt(np.mean((predict(*places) - stars) ** 2)):.4f}"

        row = {"set": name, "shape": "x".join(map(str, known.shape)), "ratings": known.nnz}
        for label, fit in {"tfgd": with_tfgd, "cmfrec": with_cmfrec, "offsets": offsets}.items():
            seconds, predict = median_time(partial(fit, known), repeats=3)
            row |= {f"{label} error": error(predict), f"{label} seconds": seconds}
        tuned = min((error(with_cmfrec(known, lambda_=each)) for each in PENALTIES), key=float)
        yield row | {"tuned cmfrec error": tuned}


if __name__ == "__main__":
    run_parts(__doc__, {"ratings": compared})
