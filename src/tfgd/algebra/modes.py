"""The product of a matrix with one axis of a float32 tensor."""

import math

import numpy as np

from .._checks import FLOAT32, Array
from ..host.threads import parallel_map

_PARTS = 4  # for the threads; fixed, so that their number changes no bit
_WORTH_THREADS, _LEAST_FLOPS = 16, 1e6  # the matrix's size; and the work in a part


def multiplied(matrix: Array, tensor: Array, axis: int) -> Array:
    """The square matrix applied along one axis."""
    length, out = len(matrix), np.empty(tensor.shape, FLOAT32)
    shape = -1, length, math.prod(tensor.shape[axis + 1 :])
    source, target = tensor.reshape(shape), out.reshape(shape)
    if shape[2] == 1:
        source, target = source.T, target.T
    flops = 2 * length * tensor.size / _PARTS if length > _WORTH_THREADS else 0
    if flops < _LEAST_FLOPS:
        np.matmul(matrix, source, out=target)
        return out
    split = 0 if len(source) > 1 else 2
    parts = zip(*(np.array_split(side, _PARTS, split) for side in (source, target)), strict=True)
    parallel_map(lambda part: np.matmul(matrix, part[0], out=part[1]), list(parts), flops)
    return out
