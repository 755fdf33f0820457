"""Forms that many tests share, and references that use nothing of the package."""

import functools
import os
import re
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import ufl
from dolfinx import default_scalar_type, fem

COMM = MPI.COMM_WORLD
ROOT = Path(__file__).parents[1]
IS_COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)
TIMEOUT = 280


def symbols(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)


def constant(V, value):
    return fem.Constant(V.mesh, default_scalar_type(value))


def field(V, data, space=None):
    """Interpolate a number or a NumPy function, so that many problems share one compiled form."""
    f = fem.Function(fem.functionspace(V.mesh, space) if space else V)
    f.interpolate(data if callable(data) else lambda x: np.full(x.shape[1], data))
    return f


def operator(V, diffusion=1.0, potential=0.0):
    u, v, _ = symbols(V)
    stiffness = field(V, diffusion, ("DG", 0)) * ufl.inner(ufl.grad(u), ufl.grad(v))
    return (stiffness + field(V, potential) * ufl.inner(u, v)) * ufl.dx


def poisson(load=1.0, **coefficients):
    """Return the forms of -div(diffusion grad u) + potential u = load, with interpolated data."""
    return lambda V: (
        operator(V, **coefficients),
        ufl.inner(field(V, load), ufl.TestFunction(V)) * ufl.dx,
    )


def schroedinger(weight=1.0, **coefficients):
    def forms(V):
        u, v, _ = symbols(V)
        return operator(V, **coefficients), field(V, weight) * ufl.inner(u, v) * ufl.dx

    return forms


def dirichlet(data, where):
    return lambda V: [fem.dirichletbc(field(V, data), fem.locate_dofs_geometrical(V, where))]


def unit_boundary(dim):
    return lambda x: np.isclose(abs(x[:dim] - 0.5), 0.5).any(axis=0)


def distance(u, reference):
    return u.error(reference) / reference.norm()


def slope(sizes, errors):
    return -np.polyfit(np.log(sizes), np.log(np.abs(errors)), 1)[0]


def random_points(grid, count=200):
    low, high = np.array(grid.box)[:, :, None]
    return low + (high - low) * np.random.default_rng(1).random((grid.dim, count))


def assemble(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def laplace_spectrum(cells, count, lengths=1.0, neumann=False):
    """The closed form of the lowest degree-1 eigenvalues on a box."""
    axes = []
    for n, length in np.broadcast(cells, lengths):
        cosine = np.cos(np.pi / n * (np.arange(n + 1) if neumann else np.arange(1, n)))
        axes.append(6 * (n / length) ** 2 * (1 - cosine) / (2 + cosine))
    return np.sort(sum(np.ix_(*axes)), axis=None)[:count]


def scipy_poisson(vertices, load):
    """Solve -Δu = (interpolant of load) with degree 1 and zero boundary values, by SciPy."""
    stiffness, mass = [], []
    for each in vertices:
        h = np.diff(each)
        pad = functools.partial(np.convolve, v=[1, 1])
        stiffness.append(scipy.sparse.diags([-1 / h, pad(1 / h), -1 / h], [-1, 0, 1]))
        mass.append(scipy.sparse.diags([h / 6, pad(h / 3), h / 6], [-1, 0, 1]))
    kron = functools.partial(functools.reduce, scipy.sparse.kron)
    A = sum(kron([*mass[:k], K, *mass[k + 1 :]]) for k, K in enumerate(stiffness)).tocsr()
    x = np.array(np.meshgrid(*vertices, indexing="ij"))
    inside = np.pad(np.ones(np.subtract(x.shape[1:], 2), bool), 1).ravel()
    b, u = kron(mass) @ load(x).ravel(), np.zeros(inside.size)
    u[inside] = scipy.sparse.linalg.spsolve(A[inside][:, inside].tocsc(), b[inside])
    return u.reshape(x.shape[1:])


def run_python(*arguments, ranks=1, cwd=None, check=True, timeout=TIMEOUT, **environment):
    """Run Python in a new process, or under mpirun, and return what it did."""
    own = Path(sys.executable).with_name("mpirun")
    launcher = [str(own) if own.exists() else "mpirun", "-n", str(ranks)] if ranks > 1 else []
    python = [sys.executable, "-m", "mpi4py"] if ranks > 1 else [sys.executable]
    done = subprocess.run(
        ["timeout", str(timeout), *launcher, *python, *map(str, arguments)],
        env={k: str(v) for k, v in (os.environ | environment).items() if v is not None},
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def code_of(page):
    return "".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE))
