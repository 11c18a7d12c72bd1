"""A record of the published message passing as it runs, for figures and benchmarks."""

from dataclasses import dataclass, field, fields

from xdamp.engines.equations import NormalEquations, Solver
from xdamp.engines.published.reweighted import Check, prepare
from xdamp.engines.settings import MessagePassing, PublishedMessagePassing


@dataclass(frozen=True, kw_only=True, eq=False)
class Recorded(PublishedMessagePassing):
    """Settings for ``method=`` that keep what they see, even if the run diverges."""

    history: list[Check] = field(default_factory=list, repr=False)

    def _prepare(self, problem: NormalEquations) -> Solver:
        return prepare(problem, self, self.history)

    @property
    def levels(self) -> list[Check]:
        """The last check on each level, from coarse to fine."""
        return list({check.level: check for check in self.history}.values())


def recorded(settings: MessagePassing) -> Recorded:
    """A copy of ``MessagePassing.published(...)`` for one run."""
    return Recorded(**{f.name: getattr(settings, f.name) for f in fields(PublishedMessagePassing)})
