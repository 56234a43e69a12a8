"""Recovery, completion and denoising of tensors from few, noisy measurements."""

from typing import TYPE_CHECKING

from . import _load_core, datasets, reference  # noqa: F401
from ._version import __version__
from .algebra.decompositions import column_space, prox_tnn, psd_factor, teigh, tqr, tsvd
from .algebra.matrices import bcirc, bdiag, fold, unfold
from .algebra.product import tidentity, tprod, ttranspose
from .algebra.properties import (
    condition_number,
    is_f_diagonal,
    is_orthogonal,
    is_psd,
    is_symmetric,
    nuclear_norm,
    singular_values,
    spectral_norm,
    tubal_rank,
)
from .algebra.solving import tinv, tlstsq, tpinv, tsolve
from .api.complete import complete
from .api.compress import compress
from .api.denoise import denoise
from .api.fill import fill
from .api.recover import recover
from .api.recover_many import recover_many
from .api.robust_pca import robust_pca
from .operators.blur import BlurOperator
from .operators.convert import check_adjoint
from .operators.dense import DenseOperator, load_operator
from .operators.fourier import FourierOperator
from .operators.mask import MaskOperator
from .operators.nonuniform import NonuniformFourierOperator
from .operators.public import Operator
from .operators.random_transform import RandomTransformOperator
from .operators.rank_one import RankOneOperator
from .operators.snapshot import SnapshotOperator
from .priors.public import Prior
from .run.result import RecoveryWarning, Result, load_result

__all__ = [
    "BlurOperator",
    "DenseOperator",
    "FourierOperator",
    "MaskOperator",
    "NonuniformFourierOperator",
    "Operator",
    "Prior",
    "RandomTransformOperator",
    "RankOneOperator",
    "RecoveryWarning",
    "Result",
    "SnapshotOperator",
    "__version__",
    "bcirc",
    "bdiag",
    "check_adjoint",
    "column_space",
    "complete",
    "compress",
    "condition_number",
    "datasets",
    "denoise",
    "fill",
    "fold",
    "is_f_diagonal",
    "is_orthogonal",
    "is_psd",
    "is_symmetric",
    "load_operator",
    "load_result",
    "nuclear_norm",
    "prox_tnn",
    "psd_factor",
    "recover",
    "recover_many",
    "reference",
    "robust_pca",
    "singular_values",
    "spectral_norm",
    "teigh",
    "tidentity",
    "tinv",
    "tlstsq",
    "tpinv",
    "tprod",
    "tqr",
    "tsolve",
    "tsvd",
    "ttranspose",
    "tubal_rank",
    "unfold",
]

# Not in __all__, so that `import *` works without scikit-learn.
if TYPE_CHECKING:
    from .api.imputer import Imputer as Imputer
else:

    def __getattr__(name: str) -> object:
        if name != "Imputer":
            raise AttributeError(f"module 'tfgd' has no attribute {name!r}")
        from .api.imputer import Imputer

        return Imputer
