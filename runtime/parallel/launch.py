"""What the MPI launcher says of this process, found where possible without importing MPI."""

from __future__ import annotations

import os
import re
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any

from rheoforge.errors import InputError

# What the launchers of MPICH (and Intel MPI, and Slurm) and of Open MPI set.
_VARIABLES = (("PMI_RANK", "PMI_SIZE"), ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"))
_INSTALL = "micromamba install -c conda-forge petsc4py mpi4py mpich"
_OLDEST_PETSC = (3, 19)
SEPARATE_TASKS = "To run each process as a task of its own, set RHEOFORGE_MPI=0"

# Set while a command runs under mpiexec. A script asks for the same with linear="petsc".
every_rank = ContextVar("every_rank", default=False)


def launched() -> tuple[int, int]:
    """Return this process's rank and the number of ranks, as the launcher gives them."""
    if _is_switched_off():
        return 0, 1
    for names in _VARIABLES:
        rank, size = (os.environ.get(name, "") for name in names)
        if rank.isdecimal() and size.isdecimal():
            return int(rank), int(size)
    if "PMIX_RANK" in os.environ and find_spec("mpi4py"):  # it does not tell the size
        from mpi4py import MPI

        return MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size
    return 0, 1


def set_petsc_options(options: str) -> None:
    """Add to the options that PETSc reads when it is first imported."""
    os.environ["PETSC_OPTIONS"] = f"{os.environ.get('PETSC_OPTIONS', '')} {options}".strip()


def world() -> Any:
    """Return the communicator of the ranks that share a problem, or say what is not installed."""
    if missing := [name for name in ("mpi4py", "petsc4py") if not find_spec(name)]:
        raise InputError(
            f"solving with PETSc needs {' and '.join(missing)}. In a conda environment: {_INSTALL}"
        )
    import petsc4py
    from mpi4py import MPI

    if tuple(map(int, re.findall(r"\d+", petsc4py.__version__)[:2])) < _OLDEST_PETSC:
        raise InputError(
            f"solving with PETSc needs petsc4py {_OLDEST_PETSC[0]}.{_OLDEST_PETSC[1]} or later, "
            f"and this is {petsc4py.__version__}. In a conda environment: {_INSTALL}"
        )
    if _is_switched_off():
        return MPI.COMM_SELF
    if launched()[1] > MPI.COMM_WORLD.size:
        raise InputError(
            "mpi4py was built for another MPI than this launcher's; "
            "use the mpiexec of the environment that holds it"
        )
    return MPI.COMM_WORLD


def _is_switched_off() -> bool:
    return os.environ.get("RHEOFORGE_MPI", "").strip().lower() in ("0", "no", "off", "false")
