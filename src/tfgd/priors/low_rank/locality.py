"""Components that live on a few rows or columns. Under a mask, spare ones look like that."""

import numpy as np

from ..._checks import Array
from ...algebra.factors import Components

# A unit vector u covers 1 / sum |u|^4 entries. A component is local if it covers fewer than
# such a count, and also less than such a share.
_FEW_LINES, _SHARE_OF_LINES = 7, 0.1
_FEW_ENTRIES, _SHARE_OF_ENTRIES = 50, 0.03


def is_local(parts: Components) -> Array:
    """For each component, whether it lives on a few rows, a few columns or a few entries."""
    n1, n2 = parts.left.shape[1], parts.right.shape[1]
    rows, columns = (
        1 / np.concatenate([(np.abs(s) ** 4).sum(axis=1) + 1e-30 for s in parts.tubes.stacks(side)])
        for side in (parts.left, parts.right)
    )
    local: Array = rows * columns < min(_FEW_ENTRIES, _SHARE_OF_ENTRIES * n1 * n2)
    local |= rows < min(_FEW_LINES, _SHARE_OF_LINES * n1)
    local |= columns < min(_FEW_LINES, _SHARE_OF_LINES * n2)
    return local


def trailing_local(parts: Components) -> Array:
    """The weakest components, as far as each is local."""
    local = (parts.values == 0) | is_local(parts)
    trailing: Array = np.logical_and.accumulate(local[:, ::-1], axis=1)[:, ::-1]
    return trailing & (parts.values > 0)
