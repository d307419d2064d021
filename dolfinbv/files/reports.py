"""Results as text for a terminal."""

from collections.abc import Iterable, Sequence

from tabulate import tabulate

from dolfinbv.control import StepFunction
from dolfinbv.problems.outcome import Outcome

_MOST_ZONES = 20


def printable(text: str) -> str:
    """Return a user's text with control characters spelt out, so that a terminal only shows it."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Align text that is already formatted."""
    return tabulate(list(rows), header, disable_numparse=True, stralign="right")


def facts(rows: Iterable[tuple[str, str]]) -> str:
    """Align names and their values."""
    return tabulate(list(rows), tablefmt="plain", disable_numparse=True)


def zone_table(control: StepFunction, quantity: str, digits: int) -> str:
    """Return one line for each zone; of very many, only the first and the last few."""
    edges, count = control.edges, len(control.levels)
    shown = range(count) if count <= _MOST_ZONES else [*range(8), -1, *range(count - 8, count)]
    rows = [
        [str(i + 1), *(f"{v:.{digits}g}" for v in (edges[i], edges[i + 1], control.levels[i]))]
        if i >= 0
        else ["..."] * 4
        for i in shown
    ]
    return table(("zone", "from", "to", quantity), rows)


def describe_solution(solution: Outcome) -> str:
    """Return the control and its certificate."""
    share = solution.gap / solution.objective if solution.objective else 0.0
    summary = [
        ("status", f"{solution.status} ({solution.scheme}, {solution.method})"),
        ("alpha", f"{solution.alpha:g}"),
        ("jumps", str(len(solution.control.positions))),
        ("objective", f"{solution.objective:.10g}"),
        ("duality gap", f"{solution.gap:.1e} ({share:.1e} of the objective)"),
        *(("note", printable(note)) for note in solution.notes),
    ]
    return f"{zone_table(solution.control, 'level', 10)}\n\n{facts(summary)}"
