"""Groups of patches as a filter: a few steps of plug-and-play ADMM, under a sigma that falls.

Two kinds of patch take turns, and the last two estimates are averaged. One filter works in the
tubes' principal subspace, and the other in the volume as it is.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from ... import _core
from ..._checks import FLOAT32, Array
from ...host.threads import current_threads
from ..consistency import RELAXATION
from ..filtering import Field, Filter
from ..layout import Layout
from ..subspace import Components
from .denoiser import GroupDenoiser, TubalDenoiser

# Each has its patch and its search window, in rows, depth and columns.
Kind = tuple[type[GroupDenoiser], tuple[int, ...], tuple[int, ...]]
_GREY: list[Kind] = [(GroupDenoiser, (6, 1, 6), (21, 1, 32))]
_SERIES: list[Kind] = [(TubalDenoiser, (1, 1, 8), (1, 1, 64))]
_TUBES: list[Kind] = [
    (TubalDenoiser, (4, 1, 4), (21, 1, 32)),
    (GroupDenoiser, (4, 4, 4), (21, 1, 32)),
]
_VOLUME: list[Kind] = [
    (GroupDenoiser, (4, 4, 4), (9, 9, 16)),
    (GroupDenoiser, (6, 1, 6), (13, 7, 16)),
]

# In standard deviations of the noise. On photographs, two steps fewer lose 0.1 dB.
_SIGMAS = [*np.geomspace(1, 0.3, 7).tolist(), 0.3]
_SPARE = 2  # the subspace has this many times the components that stand out of the noise
_SMALL = 0.25  # a share of the depth: beside so small a subspace, the volume as it is adds nothing


def _groups(kinds: Sequence[Kind], field: Field) -> Array:
    noisy, rng = field.noisy, np.random.default_rng(field.seed)
    layout = Layout.of_field(noisy.shape)
    denoisers = [
        kind(layout, layout.clipped(patch), window, rng, True) for kind, patch, window in kinds
    ]
    mask = np.ascontiguousarray(
        np.broadcast_to(1 if field.seen is None else field.seen, noisy.shape), FLOAT32
    )
    estimate = before = noisy if field.start is None else field.start
    dual, threads = np.zeros_like(noisy), current_threads()
    for step, sigma in enumerate(_SIGMAS):
        target = _core.data_step(noisy, mask, estimate, dual, RELAXATION, sigma**-2, threads)
        before, estimate = estimate, denoisers[step % len(denoisers)](target, sigma, estimate)
    return np.asarray((before + estimate) / 2)


def _in_subspace(kinds: Sequence[Kind], field: Field) -> Array:
    """That of the start, which shows weak components better than the data do."""
    components = field.components if field.start is None else Components.of(field.start)
    subspace = components.strongest(_SPARE * field.components.rank)
    return subspace.field(_groups(kinds, field.inside(subspace)))


def filters(field: Field) -> Mapping[str, Filter]:
    rows, depth, _ = field.noisy.shape
    if depth == 1 and rows > 1:
        return {"patches": partial(_groups, _GREY)}
    found = {"subspace": partial(_in_subspace, _TUBES if rows > 1 else _SERIES)}
    if rows > 1 and not field.picture.is_picture and field.components.rank > _SMALL * depth:
        found["volume"] = partial(_groups, _VOLUME)
    return found
