"""What fitting a profile returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dolfinbv._checks import Array, PathLike
from dolfinbv.control import StepFunction
from dolfinbv.files.output import to_json, write_csv, writing
from dolfinbv.files.reports import facts, printable, zone_table
from dolfinbv.files.results import control_record, header, write_zones
from dolfinbv.solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIT_FILES = ("fit.json", "zones.csv", "fitted.csv", "fit.png")

_RULES = {
    "given": "as given",
    "discrepancy": "chosen by the discrepancy principle",
    "f-test": "chosen by F tests on the zones",
    "zones": "chosen for the number of zones asked for",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class ProfileFit:
    """Layered rates that explain a measured profile.

    Attributes:
        control: The rate, as a step function.
        integral: The rate integrated over its interval.
        integral_interval: A 95% bootstrap interval for it.
        flux_top: −a u′ at the end with the smaller x.
        flux_bottom: −a u′ at the other end.
        sse: The sum of squared residuals.
        chi2: The same with each residual divided by its sigma; None without a sigma.
        rule: How α was chosen: "given", "discrepancy", "f-test" or "zones".
        refitted: Whether `control` was refitted without the penalty.
        notes: What the user should know about the data and the fit.
        x: The positions that were fitted, in increasing order.
        y: The values there.
        fitted: The model's values there.
        state: The fitted profile, a `dolfinx.fem.Function`.
        solution: The certified, penalised solution that `control` came from.
        labels: The names of x and y in the figure.
    """

    control: StepFunction
    integral: float
    integral_interval: tuple[float, float]
    flux_top: float
    flux_bottom: float
    sse: float
    chi2: float | None
    rule: str
    refitted: bool
    notes: tuple[str, ...]
    x: Array = field(repr=False)
    y: Array = field(repr=False)
    fitted: Array = field(repr=False)
    state: Any = field(repr=False)
    solution: Solution = field(repr=False)
    labels: tuple[str, str] = field(default=("position", "value"), repr=False)

    @property
    def alpha(self) -> float:
        """The weight of the penalty in `solution`."""
        return self.solution.alpha

    @property
    def positions(self) -> Array:
        """The edges between zones."""
        return self.control.positions

    @property
    def levels(self) -> Array:
        """The rate in each zone."""
        return self.control.levels

    def record(self) -> dict[str, Any]:
        names = ("alpha", "rule", "refitted", "integral", "integral_interval", "flux_top")
        names_too = ("flux_bottom", "sse", "chi2", "notes")
        certificate = ("status", "objective", "gap")
        return {
            **header(),
            **control_record(self.control),
            **{name: getattr(self, name) for name in names + names_too},
            "points": len(self.x),
            "penalised": control_record(self.solution.control)
            | {name: getattr(self.solution, name) for name in certificate},
        }

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the data with the fit, the rates, and the residuals."""
        from dolfinbv.plots.profile import plot_profile

        return plot_profile(self, path)

    def save(self, folder: PathLike) -> Path:
        """Write `fit.json`, `zones.csv` and `fitted.csv`. Returns the folder."""
        with writing(Path(folder)) as stage:
            (stage / "fit.json").write_text(to_json(self.record()), "utf-8")
            write_zones(stage / "zones.csv", self.control)
            rows = zip(self.x, self.y, self.fitted, self.y - self.fitted, strict=True)
            write_csv(stage / "fitted.csv", ("x", "value", "fitted", "residual"), rows)
        return Path(folder)

    def __str__(self) -> str:
        (low, high), penalised = self.integral_interval, self.solution
        chi2 = "" if self.chi2 is None else f", chi-squared {self.chi2:.5g}"
        refit = "levels and edges refitted without the penalty"
        summary = [
            ("integrated rate", f"{self.integral:.6g} (95% interval {low:.5g} to {high:.5g})"),
            ("flux at the top", f"{self.flux_top:.6g} (positive towards larger x)"),
            ("flux at the bottom", f"{self.flux_bottom:.6g}"),
            ("sum of squares", f"{self.sse:.6g} on {len(self.x)} points{chi2}"),
            ("alpha", f"{self.alpha:.4g}, {_RULES[self.rule]}"),
            ("penalised solution", f"{penalised.status}, duality gap {penalised.gap:.0e}"),
            ("refit", refit if self.refitted else "none: the penalty shrinks the jumps"),
            *(("note", printable(note)) for note in self.notes),
        ]
        return f"{zone_table(self.control, 'rate', 6)}\n\n{facts(summary)}"
