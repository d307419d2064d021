"""Compiling forms safely when several processes share one cache."""

import contextlib
import functools
import os
import shutil
import sysconfig
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from dolfinx import fem, jit

from dolfinbv._backend import BackendError
from dolfinbv._checks import Array
from dolfinbv._locks import locked
from dolfinbv.fem.parallel import Comm, on_root, together


@functools.cache
def _cache() -> Path:
    """Return our own folder in DOLFINx's cache, or a private one if that is not writable."""
    folder = Path(jit.get_options()["cache_dir"]) / "dolfinbv"
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return folder if os.access(folder, os.W_OK) else Path(tempfile.mkdtemp(prefix="dolfinbv-"))


def _compile(comm: Comm, build: Callable[[dict[str, Any]], Any]) -> Any:
    """Run a compilation under the cache's lock.

    FFCx polls for ten seconds and then fails if it finds another process's unfinished source
    file, even if that process is long dead. Under the lock, such a file can only be a leftover.
    """
    folder = on_root(comm, _cache)
    comm.barrier()  # No rank may still be waiting for the lock on its own account.
    with contextlib.ExitStack() as stack:
        with together(comm):
            held = True
            if comm.rank == 0:
                folder.mkdir(parents=True, exist_ok=True)
                held = stack.enter_context(locked(folder))
        for _ in range(2):
            try:
                return build({"cache_dir": folder, "timeout": 1 if held else 120})
            except Exception as error:
                failure = error
                if comm.rank == 0 and held:
                    for source in folder.glob("*.c"):
                        if not source.with_suffix(".c.cached").exists():
                            source.unlink()
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
    if shutil.which(compiler) is None:
        raise BackendError(
            f"DOLFINx compiles forms at run time, but the C compiler {compiler!r} was not found. "
            "Install it (on Debian: apt-get install gcc python3-dev), or name another in CC."
        ) from failure
    raise failure


def compile_form(form: Any, mesh: Any) -> Any:
    """Compile a UFL form. Collective."""
    return _compile(mesh.comm, lambda options: fem.form(form, jit_options=options))


def compile_expression(expression: Any, points: Array, mesh: Any) -> Any:
    """Compile a UFL expression for evaluation at points of the reference cell. Collective."""
    return _compile(
        mesh.comm,
        lambda options: fem.Expression(expression, points, mesh.comm, jit_options=options),
    )
