"""Fitting the profiles of a table: one, or one for each group of rows under MPI."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dolfinbv._checks import Indices
from dolfinbv._progress import progress_bar
from dolfinbv._sharing import describe_failure, share_by_cost
from dolfinbv.fem.parallel import Comm
from dolfinbv.files.output import safe_name, write_csv, write_workbook, writing
from dolfinbv.files.reports import printable, table
from dolfinbv.files.results import header
from dolfinbv.files.tables.table import Table, skipped_note
from dolfinbv.profiles.fitting import fit_profile
from dolfinbv.profiles.result import ProfileFit
from dolfinbv.profiles.table_model import ModelOptions, TableModel

BATCH_FILES = ("summary.csv", "summary_zones.csv", "summary.xlsx")
_NUMBERS = (
    "integral",
    "integral_low",
    "integral_high",
    "flux_top",
    "flux_bottom",
    "sse",
    "alpha",
    "gap",
)


def _fit_rows(
    data: Table, model: TableModel, rows: Indices, settings: dict[str, Any]
) -> ProfileFit:
    arguments, notes = model.arguments(rows)
    fit = fit_profile(**arguments, **settings)
    return replace(fit, notes=(*notes, *fit.notes), labels=(data.name(model.x), data.name(model.y)))


def _table_notes(data: Table, model: TableModel, options: ModelOptions) -> list[str]:
    notes = list(data.notes)
    if options.x is None or options.y is None:
        notes.append(f"positions from {data.name(model.x)!r}, values from {data.name(model.y)!r}")
    if options.diffusion is None:
        notes.append("without --diffusion it is 1, so rates and fluxes are per unit diffusivity")
    return notes


def fit_table(data: Table, options: ModelOptions, settings: dict[str, Any]) -> ProfileFit:
    """Fit all rows as one profile. `settings` are further arguments of `fit_profile`."""
    model = TableModel(data, options)
    fit = _fit_rows(data, model, np.arange(len(data)), settings)
    return replace(fit, notes=(*_table_notes(data, model, options), *fit.notes))


@dataclass(frozen=True, eq=False)
class Batch:
    """For each group its labels, and its fit's record or, under "error", why it has none."""

    keys: tuple[str, ...]
    profiles: list[tuple[tuple[str, ...], dict[str, Any]]]
    notes: list[str]

    @property
    def failures(self) -> int:
        """The number of profiles without a fit."""
        return sum("error" in fit for _, fit in self.profiles)

    def record(self) -> dict[str, Any]:
        """Return the JSON object."""
        profiles = [
            {"group": dict(zip(self.keys, g, strict=True))} | fit for g, fit in self.profiles
        ]
        return header() | {"profiles": profiles, "failed": self.failures, "notes": self.notes}

    def save(self, folder: Path) -> None:
        """Write one row for each profile, and one for each zone."""
        summary, zones = [], list[tuple[Any, ...]]()
        for group, fit in self.profiles:
            if "error" in fit:
                summary.append((*group, "refused", *[""] * (len(_NUMBERS) + 2), fit["error"]))
                continue
            low, high = fit["integral_interval"]
            values = fit | {
                "integral_low": low,
                "integral_high": high,
                "gap": fit["penalised"]["gap"],
            }
            counts = fit["points"], len(fit["levels"])
            numbers = (values[name] for name in _NUMBERS)
            summary.append((*group, "certified", *counts, *numbers, "; ".join(fit["notes"])))
            edges = [fit["interval"][0], *fit["positions"], fit["interval"][1]]
            zones += [
                (*group, *zone) for zone in zip(edges, edges[1:], fit["levels"], strict=False)
            ]
        with writing(folder) as stage:
            columns = (*self.keys, "status", "points", "zones", *_NUMBERS, "notes")
            write_csv(stage / BATCH_FILES[0], columns, summary)
            write_workbook(stage / BATCH_FILES[2], columns, summary)
            write_csv(stage / BATCH_FILES[1], (*self.keys, "start", "end", "level"), zones)

    def __str__(self) -> str:
        shown, rows, refused = ("integral", "flux_top", "flux_bottom", "sse"), [], []
        for group, fit in self.profiles:
            labels = [printable(label) for label in group]
            if "error" in fit:
                refused.append(f"REFUSED {', '.join(labels)}: {printable(fit['error'])}")
            else:
                counts = str(fit["points"]), str(len(fit["levels"]))
                rows.append([*labels, *counts, *(f"{fit[name]:.5g}" for name in shown)])
        refitted = sum(bool(fit.get("refitted")) for _, fit in self.profiles)
        noted = sum(bool(fit.get("notes")) for _, fit in self.profiles)
        closing = [
            f"{len(rows)} profile(s) certified, {refitted} then refitted without the penalty; "
            f"{len(refused)} refused",
            *(f"note: {printable(note)}" for note in self.notes),
            *[f"note: {noted} profile(s) have notes of their own; see --out or --json"]
            * (noted > 0),
        ]
        heads = [*map(printable, self.keys), "points", "zones", *shown]
        return "\n".join([table(heads, rows) if rows else "", "", *refused, *closing])


def fit_groups(
    data: Table,
    group_by: Sequence[str],
    options: ModelOptions,
    settings: dict[str, Any],
    comm: Comm,
    figures: Path | None = None,
) -> Batch:
    """Fit each group of rows. Collective; every rank needs the table and gets the whole result."""
    columns = tuple(data.find(name) for name in group_by)
    model, groups = TableModel(data, options, columns), dict[tuple[str, ...], list[int]]()
    for row, labels in enumerate(zip(*map(data.labels, columns), strict=True)):
        groups.setdefault(labels, []).append(row)
    notes = _table_notes(data, model, options)
    if unnamed := sorted(row for labels, rows in groups.items() if "" in labels for row in rows):
        notes.append(skipped_note([data.line(row) for row in unnamed], "without a group"))
    named = [labels for labels in groups if "" not in labels]
    if not named:
        raise ValueError(f"no row has a value in {', '.join(group_by)}")
    # Small profiles all cost about the same, since their meshes have a least size.
    owners = share_by_cost([2000.0 + len(groups[labels]) for labels in named], comm.size)
    mine, records = [g for g, owner in zip(named, owners, strict=True) if owner == comm.rank], {}
    with progress_bar(len(mine), "profiles", comm.rank == 0) as bar:
        for labels in mine:
            try:
                fit = _fit_rows(data, model, np.array(groups[labels]), settings)
                records[labels] = fit.record()
                if figures is not None:
                    fit.plot(figures / f"{safe_name(repr(labels))}.png")
            except Exception as error:  # Whatever one profile does, the others must finish.
                records[labels] = {"error": describe_failure(error)}
            bar.update()
    for part in comm.allgather(records):
        records |= part
    return Batch(tuple(map(data.name, columns)), [(g, records[g]) for g in named], notes)
