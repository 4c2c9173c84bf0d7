"""The default without labels: clusters and unmixing."""

from pymc_hb.builders.problem import Problem
from pymc_hb.unmix.unmixer import Unmixing


def declare_unlabelled(problem: Problem) -> None:
    assert isinstance(problem.lower, Unmixing)
    problem.lower.declare(problem.spec, None)
