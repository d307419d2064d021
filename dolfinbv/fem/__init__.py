"""Everything DOLFINx and PETSc. Importing this package checks that a suitable build is there."""

from dolfinbv._backend import require_dolfinx

require_dolfinx()
