"""PDE-constrained optimisation with a total-variation penalty, on FEniCSx.

The public names are listed in `__init__.pyi`. Each is imported on first use, so that
`dolfinbv --help` does not wait for DOLFINx.
"""

import lazy_loader as _lazy_loader

from dolfinbv._backend import load_mpi_before_dolfinx as _load_mpi_before_dolfinx

_load_mpi_before_dolfinx()

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
