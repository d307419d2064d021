"""Results as text for a terminal."""

from collections.abc import Iterable, Sequence

import numpy as np
from tabulate import tabulate

from dolfinbv._checks import Array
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


def zone_table(
    control: StepFunction, quantity: str, digits: int, intervals: Sequence[Sequence[float]] = ()
) -> str:
    """Return one line for each zone; of very many, only the first and the last few."""
    edges, count = control.edges, len(control.levels)
    header = ["zone", "from", "to", quantity, *["95% interval of its mean"] * bool(intervals)]

    def row(i: int) -> list[str]:
        numbers = (f"{value:.{digits}g}" for value in (edges[i], edges[i + 1], control.levels[i]))
        return [
            str(i + 1),
            *numbers,
            *("{:.4g} to {:.4g}".format(*r) for r in intervals[i : i + 1]),
        ]

    if count <= _MOST_ZONES:
        return table(header, map(row, range(count)))
    return table(
        header, [*map(row, range(8)), ["..."] * len(header), *map(row, range(count - 8, count))]
    )


def region_table(levels: Array, sizes: Array) -> str:
    """Return one line for each region; of very many, only for the largest."""
    shown = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_ZONES])
    rows = [[str(i + 1), f"{levels[i]:.10g}", f"{sizes[i]:.6g}"] for i in shown]
    if others := len(levels) - len(shown):
        rows.append([f"{others} more", "...", f"{np.delete(sizes, shown).sum():.6g}"])
    return table(["region", "level", "size"], rows)


def describe_solution(solution: Outcome) -> str:
    """Return the control and its certificate."""
    share = solution.gap / solution.objective if solution.objective else 0.0
    summary = [
        ("status", f"{solution.status} ({solution.scheme}, {solution.method})"),
        ("alpha", f"{solution.alpha:g}"),
        ("regions" if solution.has_regions else "jumps", str(solution.history[-1].jumps)),
        ("objective", f"{solution.objective:.10g}"),
        ("duality gap", f"{solution.gap:.1e} ({share:.1e} of the objective)"),
        *(("note", printable(note)) for note in solution.notes),
    ]
    if solution.has_regions:
        return (
            f"{region_table(solution.control.levels, solution.control.sizes)}\n\n{facts(summary)}"
        )
    titles = [
        f"{printable(own['name'])} ({own['kind']})\n" for own in solution.facts.get("controls", ())
    ]
    tables = (
        title + zone_table(q, "level", 10)
        for title, q in zip(titles or [""], solution.controls, strict=True)
    )
    return "\n\n".join([*tables, facts(summary)])
