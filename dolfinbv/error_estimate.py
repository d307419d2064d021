"""How far a solution is from that of the problem without a mesh."""

from dataclasses import asdict, dataclass
from typing import Any


@dataclass(frozen=True)
class ErrorEstimate:
    """An estimate of the discretisation error, from a finer solution. It is not a bound.

    Attributes:
        control_l1: That of the control in L¹; of several controls, the sum.
        state_l2: That of the state in L², over the whole mesh and, for a schedule, all times.
        objective: That of the objective.
        relative_control: The first over the control's own norm; of several, the largest.
        relative_state: Likewise the second. An offset that is most of the state, as in kelvins,
            is left out of both norms.
        relative_objective: Likewise the third. No relative error is given as more than 1.
        warnings: What the numbers leave out, or why they may mislead.
    """

    control_l1: float
    state_l2: float
    objective: float
    relative_control: float
    relative_state: float
    relative_objective: float
    warnings: tuple[str, ...] = ()

    @property
    def relative(self) -> float:
        """The largest of the three relative errors, which `accuracy=` brings down."""
        return max(self.relative_control, self.relative_state, self.relative_objective)

    def summary(self) -> str:
        """Return the relative errors in one line."""
        return (
            f"about {self.relative_control:.1e} of the control, {self.relative_state:.1e} of the "
            f"state, {self.relative_objective:.1e} of the objective"
        )

    def record(self) -> dict[str, Any]:
        """Return what `result.json` holds."""
        return asdict(self)

    def __str__(self) -> str:
        rows = [
            ("control, in L1", self.control_l1, self.relative_control),
            ("state, in L2", self.state_l2, self.relative_state),
            ("objective", self.objective, self.relative_objective),
        ]
        lines = [f"{'estimated error':<17}{'absolute':<10}relative"]
        lines += [f"{name:<17}{absolute:<10.1e}{relative:.1e}" for name, absolute, relative in rows]
        return "\n".join([*lines, *(f"warning: {text}" for text in self.warnings)])
