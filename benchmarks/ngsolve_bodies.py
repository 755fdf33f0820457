"""The same bodies in NGSolve: curved simplices, every mirror plane, and a sparse Cholesky factor.

The time includes the geometry and the mesh. There is no error estimate.
"""

import ngsolve as ng
from bodies import PLANE_STRESS, VALUES
from netgen import occ


def tuned(name, size, degree):
    ng.SetNumThreads(1)
    ng.SetHeapSize(10**9)
    return lambda: globals()[name](size, degree), lambda found: abs(found / VALUES[name] - 1)


def meshed(shape, size, degree, dim=3):
    mesh = ng.Mesh(occ.OCCGeometry(shape, dim=dim).GenerateMesh(maxh=size))
    mesh.Curve(degree)
    return mesh


def box(lower, upper):
    """Its faces are named as in the library."""
    solid = occ.Box(lower, upper)
    for k, direction in enumerate([occ.X, occ.Y, occ.Z]):
        solid.faces.Min(direction).name = f"low{k}"
        solid.faces.Max(direction).name = f"high{k}"
    return solid


def with_inclusion(matrix, shape):
    return occ.Glue([(matrix - shape).mat("matrix"), (matrix * shape).mat("inclusion")])


def solved(space, integrals, load=None, held=None):
    """Return the solution and its energy. ``held`` is a value and the name of its face."""
    a = ng.BilinearForm(integrals, symmetric=True, condense=True).Assemble()
    u = ng.GridFunction(space)
    if held:
        u.Set(held[0], ng.BND, definedon=space.mesh.Boundaries(held[1]))
    right = u.vec.CreateVector()
    right.data = -a.mat * u.vec
    if load:
        right.data += ng.LinearForm(load).Assemble().vec  # It lies on faces only.
    u.vec.data += a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky") * right
    energy = ng.InnerProduct(a.mat * u.vec, u.vec)
    u.vec.data += a.harmonic_extension * u.vec
    return u, energy


def conduction(mesh, degree, contrast, drop):
    space = ng.H1(mesh, order=degree, dirichlet="low0|high0")
    u, v = space.TnT()
    kappa = mesh.MaterialCF({"inclusion": contrast}, default=1)
    return solved(space, kappa * ng.grad(u) * ng.grad(v) * ng.dx, held=(drop, "high0"))[1]


def stress(u, lam):
    strain = ng.Sym(ng.Grad(u))
    return 2 * strain + lam * ng.Trace(strain) * ng.Id(u.dim)


def octant(size, degree):
    shape = with_inclusion(box((0, 0, 0), (0.5, 0.5, 0.5)), occ.Sphere((0.5, 0.5, 0.5), 0.35))
    return meshed(shape, size, degree)


def spheres(size, degree):
    return 8 * conduction(octant(size, degree), degree, 10, 0.5)


def stiffness(size, degree):
    mesh = octant(size, degree)
    rollers = {f"dirichlet{name}": f"low{k}|high{k}" for k, name in enumerate("xyz")}
    space = ng.VectorH1(mesh, order=degree, **rollers)
    u, v = space.TnT()
    factor = mesh.MaterialCF({"inclusion": 10}, default=1)
    integrals = factor * ng.InnerProduct(stress(u, 1.5), ng.Grad(v)) * ng.dx
    return 8 * solved(space, integrals, held=(ng.CF((0.5, 0, 0)), "high0"))[1]


def via(size, degree):
    slab = box((0, 0, 0), (3, 2, 0.5)) - occ.Sphere((2.1, 1.2, 0.5), 0.3)
    shape = with_inclusion(slab, occ.Cylinder((0.8, 0.7, 0), occ.Z, r=0.3, h=0.5))
    return 2 * conduction(meshed(shape, size, degree), degree, 20, 1)


def plate(size, degree):
    quarter = occ.Rectangle(4, 1).Face() - occ.Circle((0, 0), 0.5).Face()
    quarter.edges.Min(occ.X).name = "left"
    quarter.edges.Min(occ.Y).name = "below"
    quarter.edges.Max(occ.X).name = "end"
    mesh = meshed(quarter, size, degree, 2)
    space = ng.VectorH1(mesh, order=degree, dirichletx="left", dirichlety="below")
    u, v = space.TnT()
    integrals = ng.InnerProduct(stress(u, PLANE_STRESS), ng.Grad(v)) * ng.dx
    found, _ = solved(space, integrals, v[0] * ng.ds("end"))
    return stress(found, PLANE_STRESS)[0, 0](mesh(1e-9, 0.5 + 1e-9))


def heat_sink(size, degree):
    """A quarter of it, in mm."""
    metal = occ.Box((0, 0, 0), (20, 20, 4))
    for x in 0, 9.5, 19:
        metal += occ.Box((x, 0, 4), (min(x + 2, 20), 20, 24))
    shape = with_inclusion(metal, occ.Box((15, 15, 0), (20, 20, 4)))
    for face in shape.faces:
        centre = face.center
        is_cut = max(centre.x, centre.y) > 20 - 1e-6
        is_by_slug = min(centre.x, centre.y) > 15 - 1e-6 and centre.z < 4 - 1e-6
        is_below = centre.z < 1e-6
        face.name = "closed" if is_cut or is_by_slug or is_below else "cooled"
        if is_by_slug and is_below:
            face.name = "heated"
        if centre.x > 19 and centre.y > 15 and abs(centre.z - 4) < 1e-6:
            face.name = "closed"  # The middle fin stands on the slug.
    mesh = meshed(shape, size, 1)
    space = ng.H1(mesh, order=degree)
    u, v = space.TnT()
    kappa = mesh.MaterialCF({"inclusion": 0.4}, default=0.2)
    integrals = kappa * ng.grad(u) * ng.grad(v) * ng.dx + 40e-6 * u * v * ng.ds("cooled")
    return solved(space, integrals, 0.2 * v * ng.ds("heated"))[0](mesh(20, 20, 0))
