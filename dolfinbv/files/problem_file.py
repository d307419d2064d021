"""TOML problem files. Everything is checked here, before DOLFINx is even imported."""

import functools
import json
import math
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dolfinbv import conditions
from dolfinbv._checks import METHODS, SCHEMES, PathLike, integer, one_of, positive, real, suggestion
from dolfinbv.case import Case, ExactSolution
from dolfinbv.control import StepFunction
from dolfinbv.files.formula import Formula, parse_formula
from dolfinbv.files.meshes.spec import MESH_KEYS, MeshSpec, mesh_spec
from dolfinbv.files.petsc_options import safe_options
from dolfinbv.files.text import read_text

if TYPE_CHECKING:
    from dolfinbv.problems.elliptic import EllipticProblem

FORMAT = 1
MAX_BYTES = 10_000_000

_COEFFICIENTS = ("target", "diffusion", "reaction", "source", "control_weight")
_PAIRS = ("control_interval", "control_bounds")
_KEYS = (
    *("format", "alpha", "scheme", "method", "degree", "control_axis", "tracking"),
    *("boundary", "exact", "petsc_options", *_COEFFICIENTS, *_PAIRS, *MESH_KEYS),
)
# What people call the same thing in the paper or elsewhere; no spelling check would find these.
_OTHER_NAMES = {
    **{"a": "diffusion", "d0": "reaction", "u_d": "target", "ud": "target", "f": "source"},
    **{"n": "cells", "interval": "bounds", "domain": "bounds", "weight": "control_weight"},
}
_CONDITIONS: dict[str, tuple[type, tuple[str, ...]]] = {
    "dirichlet": (conditions.Dirichlet, ("value",)),
    "neumann": (conditions.Neumann, ("value",)),
    "robin": (conditions.Robin, ("coefficient", "value")),
    "flux": (conditions.Flux, ("flux",)),
    "value_and_flux": (conditions.ValueAndFlux, ("value", "flux")),
    "unknown": (conditions.Unknown, ()),
}


def _table(name: str, table: object, known: Iterable[str], needed: Iterable[str]) -> dict[str, Any]:
    """Return a table that has all the `needed` keys and no unknown ones."""
    if not isinstance(table, dict):
        raise TypeError(f"{name} must be a table")
    for key in table:
        if key not in known:
            hint = suggestion(_OTHER_NAMES.get(key, key), known)
            if key in _KEYS:
                hint = "Move it above the first [table], where it belongs."
            raise ValueError(f"unknown key {key!r:.40} in {name}. {hint}")
    for key in needed:
        if key not in table:
            raise ValueError(f"{name} lacks the key {key!r}")
    return table


def _coefficient(name: str, value: object, variables: str) -> float | Formula:
    """Return a number, or a formula if it depends on position."""
    if not isinstance(value, str):
        return real(name, value)
    formula = parse_formula(name, value, variables)
    if any(word.lower() in tuple(variables) for word in formula.names):
        return formula
    return real(name, formula.evaluate({}))


def _number(name: str, value: object) -> float:
    """Return a number, which may be written as a formula such as "pi/2"."""
    number = _coefficient(name, value, "")
    assert isinstance(number, float)
    return number


def _numbers(name: str, values: object) -> Any:
    """Return nested lists of numbers; infinities pass, since bounds use them."""
    if not isinstance(values, list):
        raise TypeError(f"{name} must be a list, not {values!r:.40}")
    return [
        _numbers(name, v)
        if isinstance(v, list)
        else v
        if isinstance(v, float)
        else _number(name, v)
        for v in values
    ]


def _material(name: str, value: object, variables: str) -> Any:
    """Return a coefficient, or a table that has one for each subdomain."""
    if not isinstance(value, dict):
        return _coefficient(name, value, variables)
    return {key: _coefficient(f"{name}.{key}", part, variables) for key, part in value.items()}


def _region(name: str, value: object, variables: str, has_groups: bool) -> Any:
    """Return a pair, a condition, or a table that is 1 on the subdomains named."""
    if isinstance(value, dict):
        numbers = {
            key: float(part) if isinstance(part, bool) else part for key, part in value.items()
        }
        return {"default": 0.0} | _material(name, numbers, variables)
    try:
        if isinstance(value, list):
            return tuple(_numbers(name, value))
        return _coefficient(name, value, variables)
    except ValueError:
        labels = value if isinstance(value, list) else [value]
        if not has_groups or any(set(str(label)) & set("<>=≤≥") for label in labels):
            raise
        return {"default": 0.0} | dict.fromkeys(labels, 1.0)


def _on_mesh(name: str, value: Any, mesh: Any, is_tracked: bool) -> Any:
    """Turn a table of subdomains into a coefficient."""
    if not hasattr(mesh, "subdomains"):
        raise ValueError(f"{name} is given by subdomain, but only a mesh file has subdomains")
    values = dict(value)
    # A target need not exist where it is not tracked; where it is, a NaN is refused.
    default = (lambda _: math.nan) if name == "target" and is_tracked else None
    if "default" not in mesh.subdomains or name == "tracking":
        default = values.pop("default", default)
    try:
        if name == "tracking" and not default and all(part == 1.0 for part in values.values()):
            return mesh.indicator(*values)  # These may overlap.
        return mesh.piecewise(values, default)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _condition(entry: Any, variables: str) -> Any:
    _table("[[boundary]]", entry, ("type", "on", "coefficient", "value", "flux"), ["type"])
    kind, keys = _CONDITIONS[one_of("boundary type", str(entry["type"]).lower(), _CONDITIONS)]
    needed = [key for key in keys if key == "coefficient"]
    _table(f"a {entry['type']} condition", entry, ("type", "on", *keys), needed)
    data = {
        key: _coefficient(f"boundary {key}", entry[key], variables) for key in keys if key in entry
    }
    on = entry.get("on")
    if isinstance(on, str) and set(on) & set("<>=≤≥"):
        on = parse_formula("boundary on", on, variables)
    elif not isinstance(on, str | int | None):
        raise TypeError("boundary on must be a side, a condition such as 'x < 0.5', or a tag")
    return kind(**data, on=on)


def _exact(table: object, variables: str, interval: Any) -> ExactSolution:
    exact = _table("[exact]", table, ("positions", "levels", "state", "adjoint"), ["levels"])
    positions = _numbers("exact positions", exact.get("positions", []))
    control = StepFunction.from_levels(
        positions, _numbers("exact levels", exact["levels"]), interval
    )
    fields = {
        name: parse_formula(f"exact {name}", str(exact[name]), variables)
        for name in ("state", "adjoint")
        if name in exact
    }
    return ExactSolution(control, **fields)


def _arguments(data: dict[str, Any], variables: str) -> dict[str, Any]:
    """Return the keyword arguments of `EllipticProblem`."""
    arguments: dict[str, Any] = {
        key: _material(key, data[key], variables) for key in _COEFFICIENTS if key in data
    }
    arguments |= {key: tuple(_numbers(key, data[key])) for key in _PAIRS if key in data}
    arguments |= {
        "degree": data.get("degree", 1),
        "petsc_options": safe_options(data.get("petsc_options", {})),
    }
    axis = data.get("control_axis", 0)
    axis = variables.index(axis) if axis in tuple(variables) else axis
    arguments["control_axis"] = integer("control_axis", axis, 0, len(variables) - 1)
    if "tracking" in data:
        arguments["tracking"] = _region("tracking", data["tracking"], variables, "mesh" in data)
    entries = data.get("boundary", [])
    entries = entries if isinstance(entries, list) else [entries]
    return arguments | {"boundary": [_condition(entry, variables) for entry in entries]}


def _build(
    spec: MeshSpec, arguments: dict[str, Any], cells: int | None, comm: Any
) -> "EllipticProblem":
    from dolfinbv.problems.elliptic import EllipticProblem

    mesh, is_tracked = spec.build(cells, comm), "tracking" in arguments
    tables = {k: v for k, v in arguments.items() if isinstance(v, dict) and k != "petsc_options"}
    materials = {name: _on_mesh(name, table, mesh, is_tracked) for name, table in tables.items()}
    return EllipticProblem(mesh, **arguments | materials)


def _case(data: dict[str, Any], path: Path) -> Case:
    if integer("format", data.get("format", FORMAT), 1) > FORMAT:
        raise ValueError(f"it has format {data['format']}; upgrade dolfinbv to read it")
    _table("the problem", data, _KEYS, ["target"])
    lists = {key: _numbers(key, data[key]) for key in ("bounds", "nodes") if key in data}
    spec = mesh_spec({key: data[key] for key in MESH_KEYS if key in data} | lists, path.parent)
    variables = "xyz"[: spec.dimension or 3]
    arguments, exact = _arguments(data, variables), None
    if "exact" in data:
        if spec.file:
            raise ValueError("[exact] serves sweeps, which a mesh file does not allow")
        interval = arguments.get("control_interval") or spec.bounds[arguments["control_axis"]]
        exact = _exact(data["exact"], variables, interval)
    return Case(
        name=path.stem,
        alpha=positive("alpha", _number("alpha", data["alpha"])) if "alpha" in data else None,
        scheme=one_of("scheme", data.get("scheme", SCHEMES[0]), SCHEMES),
        method=one_of("method", data.get("method", METHODS[0]), METHODS),
        exact=exact,
        dimension=spec.dimension,
        refinable=spec.file is None and spec.nodes is None,
        key=json.dumps(data, sort_keys=True, default=str),
        build=functools.partial(_build, spec, arguments),
    )


def read_problem(path: PathLike) -> Case:
    """Read a TOML problem file."""
    file = Path(path)
    content = read_text(file, MAX_BYTES).content.replace("\u00a0", " ")  # As pasted from the web.
    try:
        return _case(tomllib.loads(content), file)
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{file} is not valid TOML: {error}. Formulas and words need straight quotes, and "
            "numbers a decimal point with a digit on both sides."
        ) from None
    except RecursionError:
        raise ValueError(f"{file} is nested too deeply") from None
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{file}: {error}") from None
