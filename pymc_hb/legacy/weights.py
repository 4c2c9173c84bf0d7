"""A prior of ``evidence_weights`` that was written for the seven learners of format 2."""

from collections.abc import Mapping
from typing import Any

import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp

from pymc_hb.errors import warn_input
from pymc_hb.legacy.learners import EDITIONS

FORMER_NAMES = {"pixel trees": "band forest"}


def with_todays_sources(priors: Mapping[str, Any], names: list[str]) -> dict[str, Any]:
    """If that prior has an element for each former learner, those of `names` are kept."""
    prior, former = priors.get("evidence_weights"), list(EDITIONS[-1])
    names = [FORMER_NAMES.get(name, name) for name in names]
    former += [name for name in names if name not in former]
    op = getattr(getattr(prior, "owner", None), "op", None)
    if not isinstance(op, MeasurableOp) or prior is None or prior.name or op.ndim_supp:
        return dict(priors)
    if tuple(prior.shape.eval(mode="FAST_COMPILE")) != (len(former),):
        return dict(priors)
    kept = [former.index(name) for name in names]
    parameters = [pt.broadcast_to(x, (len(former),))[kept] for x in op.dist_params(prior.owner)]
    gone = ", ".join(name for name in former if name not in names)
    warn_input(
        f"The prior of evidence_weights is for the learners of an earlier release. The {gone} no"
        " longer exist, so their elements are left out. The pixel trees take the band forest's."
    )
    return {**priors, "evidence_weights": getattr(op, "rv_op", op)(*parameters)}
