"""The names under which `jax.export` stores this package's classes."""

import jax.export

from jaxcg._base._result import History, Result
from jaxcg._fit import Fit
from jaxcg._optax import _states
from jaxcg._uncertainty import Uncertainty
from jaxcg.linesearch._conditions import HagerZhangState


def register_names() -> None:
    for cls in (Fit, History, Result, Uncertainty):
        jax.export.register_pytree_node_serialization(
            cls,
            serialized_name=f"jaxcg.{cls.__name__}",
            serialize_auxdata=lambda _: b"",
            deserialize_auxdata=lambda _: (),
        )
    for state in (
        *(_states.CGState, _states.ScaleByCGState, _states.ScaleByWolfeLinesearchState),
        *(_states.StoredDirection, _states.StoredHistory, _states.StoredScaling),
        *(_states.StoredSearch, HagerZhangState),
    ):
        jax.export.register_namedtuple_serialization(
            state, serialized_name=f"jaxcg.{state.__name__}"
        )
