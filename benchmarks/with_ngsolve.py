"""The source problems in NGSolve, with static condensation."""

import ngsolve as ng
import numpy as np
from ngsolve.meshes import MakeStructured3DMesh
from problems import IN_OCTANT, POINTS, SOURCES


def source(name, cells, degree, solver, octant=False):
    """``solver`` is ``"direct"``, or a preconditioner for CG: ``"local"`` or ``"bddc"``."""
    problem = SOURCES[name]
    grading = problem.grading or np.asarray
    side = 0.5 if octant else 1.0
    points = IN_OCTANT if octant else POINTS
    ng.SetNumThreads(1)
    ng.SetHeapSize(10**9)

    def work():
        mesh = MakeStructured3DMesh(
            nx=cells, mapping=lambda *x: tuple(grading(side * np.array(x)).tolist())
        )
        space = ng.H1(mesh, order=degree, dirichlet="back|left|bottom" if octant else ".*")
        (u, v), (kappa, c, f) = space.TnT(), problem.data((ng.x, ng.y, ng.z), ng)
        # Its default rules are exact for constant coefficients only.
        dx, rich = ng.dx, ng.dx(bonus_intorder=2)
        a = ng.BilinearForm(space, symmetric=True, condense=True)
        a += kappa * ng.grad(u) * ng.grad(v) * (dx if isinstance(kappa, float) else rich)
        if c:
            a += c * u * v * dx
        preconditioner = None if solver == "direct" else ng.Preconditioner(a, solver)
        a.Assemble()
        load, uh = ng.LinearForm(ng.CF(f) * v * rich).Assemble().vec, ng.GridFunction(space)
        if preconditioner:
            inverse = ng.CGSolver(a.mat, preconditioner.mat, tol=problem.target / 10, maxiter=10**4)
        else:
            inverse = a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
        load.data += a.harmonic_extension_trans * load
        uh.vec.data = inverse * load
        uh.vec.data += a.harmonic_extension * uh.vec + a.inner_solve * load
        return uh

    return work, lambda uh: problem.error(uh(uh.space.mesh(*points))[:, 0])
