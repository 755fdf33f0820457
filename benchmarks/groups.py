"""Who runs against whom. Ratios are to the first member of each group."""

from materials import CONDUCTIVITIES
from problems import SOURCES, SPECTRA

FIRST_RELEASE, LAST_RELEASE = "aac8f32", "a8b6ca1"


def entry(contestant, ranks=1, release=None, **arguments):
    return contestant, arguments, {"ranks": ranks, "release": release}


def example_1(fine, coarse, **options):
    return entry("ours.source", name="Example 1", fine=fine, coarse=coarse, **options)


# The quickest settings: (fine, coarse, degree), (cells, degree), and twice (cells, degree, solver).
# They are what search.py finds, except ours for Example 1, which come from separate trials.
BEST = {
    "Example 1": ((4, 2, 5), (2, 7), (2, 6, "mumps"), None),
    "Torsion": ((14, 7, 5), (7, 7), (12, 5, "jacobi"), (7, 7, "local")),
    "Layers": ((12, 6, 6), (12, 6), (22, 4, "jacobi"), (12, 6, "local")),
    "Ripples": ((6, 3, 8), (12, 4), (28, 2, "jacobi"), (16, 3, "local")),
    "Bump": ((8, 5, 8), (7, 8), (16, 5, "jacobi"), (16, 5, "bddc")),
    "Inclusion": ((12, 8, 5), (8, 6), (12, 4, "jacobi"), (12, 4, "bddc")),
    "Peak": ((6, 3, 8), (7, 7), (10, 6, "jacobi"), (7, 7, "local")),
}


def race(name):
    (fine, coarse, degree), (cells, full_degree), *peers = BEST[name]
    group = {
        "dolfinx_symts": entry("ours.source", name=name, fine=fine, coarse=coarse, degree=degree),
        "untuned": entry("ours.untuned", name=name),
        "its full grid": entry(
            "ours.source",
            name=name,
            fine=cells,
            coarse=cells,
            degree=full_degree,
            method="standard",
        ),
    }
    for (label, module), best in zip(
        [("plain DOLFINx", "plain"), ("NGSolve", "with_ngsolve")], peers, strict=True
    ):
        if best:
            group[label] = entry(
                f"{module}.source",
                name=name,
                **dict(zip(("cells", "degree", "solver"), best, strict=True)),
            )
    return group


def now_and_before(contestant, **arguments):
    return {
        "now": entry(contestant, **arguments),
        "release 0.1": entry(contestant, release=LAST_RELEASE, **arguments),
    }


def both_paths(contestant, **arguments):
    return {
        "tensor kernels": entry(contestant, **arguments),
        'assembly="dolfinx"': entry(contestant, assembly="dolfinx", **arguments),
    }


GROUPS = {
    **{
        f"{name} to {each.target:.0e}".replace("e-0", "e-"): race(name)
        for name, each in SOURCES.items()
    },
    **{
        f"Kernels: Example 1, {fine}/{coarse}, degree {degree}": both_paths(
            "ours.source", name="Example 1", fine=fine, coarse=coarse, degree=degree
        )
        for fine, coarse, degree in [(144, 12, 1), (144, 12, 2), (36, 6, 4)]
    },
    "Kernels: Example 3, 160/40": both_paths("ours.example_3", fine=160, coarse=40),
    "Kernels: 5 bosons, 16/6, degree 2": {
        label: entry("ours.bosons", release=release, dim=5, fine=16, coarse=6, degree=2)
        for label, release in [("tensor kernels", None), ("first release", FIRST_RELEASE)]
    },
    **{
        f"Materials: {name}, 16/8": now_and_before("ours.material", name=name, fine=16, coarse=8)
        for name in CONDUCTIVITIES
    },
    "A chip, untuned": {
        "rtol=1e-3": entry("chip.untuned", for_hottest=False),
        "its hottest point to 0.05 K": entry("chip.untuned", for_hottest=True),
    },
    "Materials: 16³": {
        name: entry("ours.material", name=name, fine=16, coarse=16) for name in CONDUCTIVITIES
    },
    **{
        f"Materials: one product, degree {p}": now_and_before(
            "product.field", cells=64 // p, degree=p
        )
        for p in (1, 2, 4, 8)
    },
    "Materials: an image of 128³ voxels": {
        "full grid": entry("ours.material", name="Image", fine=128, coarse=128, degree=1),
        "2 ranks": entry("ours.material", name="Image", fine=128, coarse=128, degree=1, ranks=2),
        "plain DOLFINx": entry("plain.material", name="Image", cells=128, degree=1, solver="gamg"),
    },
    **{
        f"Scripts: {name}, {cells}³ cells of degree {degree}": {
            label: entry(f"scripts.{name}", cells=cells, degree=degree, solver=solver)
            for label, solver in [("one changed import", None), *((each, each) for each in solvers)]
        }
        for name, cells, degree, solvers in [
            ("source", 64, 1, ["jacobi", "gamg"]),
            ("source", 24, 2, ["jacobi", "gamg"]),
            ("source", 12, 4, ["jacobi"]),
            ("heat", 48, 1, ["jacobi", "gamg"]),
            ("heat", 16, 2, ["jacobi", "mumps"]),
        ]
    },
    "Scripts: the hyperelastic beam": {
        "one changed import": entry("scripts.beam"),
        "DOLFINx": entry("scripts.beam", dolfinx_class=True),
    },
    "Materials: Bump on large grids": {
        f"{n}³": entry("ours.material", name="Bump", fine=n, coarse=n) for n in (16, 64)
    },
    "Scripts: 144³ cells": {
        "coarse=12": entry("scripts.source", cells=144, degree=1, coarse=12),
        "without coarse": entry("scripts.source", cells=144, degree=1),
        "create_box and a space": entry("plain.to_function", fine=144),
    },
    "Example 1, 400/20": {
        "auto": example_1(400, 20),
        "two-scale": example_1(400, 20, method="two-scale"),
        "check_symmetry=False": example_1(400, 20, method="symmetrized", check_symmetry=False),
        "meshing and assembly alone": entry("plain.floor", name="Example 1", fine=400, coarse=20),
    },
    "Degree 1 at equal error": {
        "144/12": example_1(144, 12),
        "its full grid, 120³": example_1(120, 120, method="standard"),
        "plain DOLFINx, 120³": entry(
            "plain.source", name="Example 1", cells=120, degree=1, solver="gamg", rtol=1e-7
        ),
    },
    "Large grids": {
        "1024/32": example_1(1024, 32),
        "1024/32, 2 ranks": example_1(1024, 32, ranks=2),
        "4624/68": example_1(4624, 68),
    },
    **{
        f"Eigensolver: {name}": {
            "default": entry("ours.spectrum", name=name),
            "shift-and-invert": entry(
                "ours.spectrum", name=name, petsc_options={"st_type": "sinvert"}
            ),
        }
        for name in SPECTRA
    },
    "Sparse: Example 1 to 2e-7, degree 1": {
        "8 levels": entry("ours.sparse_source", name="Example 1", levels=8),
        "two scales, 1024/32": example_1(1024, 32),
    },
    "Sparse: 6 bosons": {
        "4 levels": entry("ours.sparse_bosons", dim=6, levels=4),
        "two scales, 8/3": entry("ours.bosons", dim=6, fine=8, coarse=3, degree=4),
        "6 levels": entry("ours.sparse_bosons", dim=6, levels=6),
        "6 levels, 2 ranks": entry("ours.sparse_bosons", dim=6, levels=6, ranks=2),
    },
    "Sparse: 8 bosons": {
        "3 levels": entry("ours.sparse_bosons", dim=8, levels=3),
        "3 levels, no symmetry": entry("ours.sparse_bosons", dim=8, levels=3, method="two-scale"),
        "5 levels": entry("ours.sparse_bosons", dim=8, levels=5),
    },
    "Clamped elastic cube to 1e-6": {
        "dolfinx_symts": entry("ours.cube", fine=10, coarse=6, degree=6),
        "its full grid": entry("ours.cube", fine=9, coarse=9, degree=6),
        # MUMPS at degree 5 or 6 is slower. On 10³ cells, so is GAMG with the rigid motions.
        "plain DOLFINx": entry("plain.cube", cells=18, degree=4, solver="jacobi"),
    },
    "Quenched cube to 2e-5": {
        "dolfinx_symts": entry("ours.quench", fine=3, coarse=1, degree=8, rtol=1e-3),
        "release 0.1": entry(
            "ours.quench", release=LAST_RELEASE, fine=3, coarse=1, degree=8, rtol=1e-3
        ),
        "plain DOLFINx": entry("plain.quench", cells=4, degree=6, steps=6),
    },
    **{
        f"In time: {name}": {
            "defaults": entry("transients.ours", name=name, grid=grid, degree=degree, rtol=rtol),
            "plain loop": entry(
                "transients.loop", name=name, grid=cells, degree=degree, steps=steps
            ),
        }
        for name, degree, grid, rtol, cells, steps in [
            ("Heston", 4, (8, 8), 0.1, (8, 8), 30),
            ("Laser", 3, ((24, 6, 5), (12, 6, 5)), 1e-2, (24, 6, 5), 60),
            ("Beam", 2, ((8, 2, 2), (8, 2, 2)), 1e-4, (8, 2, 2), 2000),
        ]
    },
    "Kohn–Sham: neon": {
        "molecule_grid": entry("ours.molecule", name="Ne"),
        "first release": entry("ours.neon_at_degree_2", fine=48, coarse=16, release=FIRST_RELEASE),
        "PySCF": entry("with_pyscf.molecule", name="Ne", basis="unc-pc-3"),
    },
    "Kohn–Sham: methane": {
        "resolution=0.8": entry("ours.molecule", name="CH4", resolution=0.8, scf_tol=1e-3),
        "resolution=1": entry("ours.molecule", name="CH4", scf_tol=1e-3),
        "PySCF, pc-3": entry("with_pyscf.molecule", name="CH4", basis="pc-3", fitted=True),
        "PySCF, tailored basis": entry(
            "with_pyscf.molecule", name="CH4", basis={"C": "unc-pc-3", "H": "unc-pc-2"}, fitted=True
        ),
    },
    "Kohn–Sham: argon": {"molecule_grid": entry("ours.molecule", name="Ar")},
    "Results: a million points, 100/10": {
        "u(x)": entry("ours.points", fine=100, coarse=10),
        "DOLFINx's search and eval": entry("plain.points", fine=100, coarse=10),
    },
    "Results: a fine Function, 100/10": {
        "to_function()": entry("ours.to_function", fine=100, coarse=10),
        "create_box and a space": entry("plain.to_function", fine=100),
    },
    "Compiler flags, degree 2": {
        "ours": entry("plain.matrix", cells=12, degree=2),
        "stock": entry("plain.matrix", cells=12, degree=2, cffi_extra_compile_args=["-O2", "-g0"]),
    },
}
