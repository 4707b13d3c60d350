"""Letting `jax.export` serialize functions that take or return our types.

Their static fields are pickled, so deserialize only what you trust, as with any exported program.
"""

import pickle

import jax
import numpy as np

from jaxspec.channels.direct import Direct
from jaxspec.channels.lines import ChannelLines
from jaxspec.channels.model import ChannelFit
from jaxspec.channels.system import ChannelPosterior
from jaxspec.incomplete.uneven.posterior import UnevenPosterior
from jaxspec.lattice.posterior import LatticePosterior
from jaxspec.lattice.shrinkage import Covariance
from jaxspec.model.ar import ARModel
from jaxspec.model.base import Forecast
from jaxspec.model.findings import Findings
from jaxspec.model.fit import Fit
from jaxspec.model.lines import FittedLines, Lines
from jaxspec.model.peaks import Peaks
from jaxspec.runtime.partition import Partitioned
from jaxspec.runtime.status import Status
from jaxspec.yule_walker.evidence import Prior, Whittle
from jaxspec.yule_walker.kernels import BY_NAME, CutOff, Matrix
from jaxspec.yule_walker.posterior import KernelPosterior

_MODELS = ARModel, Fit, ChannelFit, Status, Partitioned, Whittle, CutOff, Matrix, *BY_NAME.values()
_TUPLES = Covariance, Findings, FittedLines, Prior, ChannelPosterior, ChannelLines, Direct
# A module's static data starts with this object of Equinox's, which pickling would not keep the
# same.
_PLAIN = jax.tree.structure(Status(np.zeros((), np.int32))).node_data()[1][0]  # pyright: ignore

for kind in *_MODELS, KernelPosterior, LatticePosterior, UnevenPosterior:
    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"jaxspec.{kind.__name__}",
        serialize_auxdata=lambda static: pickle.dumps(static[1:]),
        deserialize_auxdata=lambda data: (_PLAIN, *pickle.loads(data)),
    )
for kind in *_TUPLES, Lines, Peaks, Forecast:
    jax.export.register_namedtuple_serialization(kind, serialized_name=f"jaxspec.{kind.__name__}")
