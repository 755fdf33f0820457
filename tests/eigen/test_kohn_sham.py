"""Against Kotochigova et al., Phys. Rev. A 55, 191 (1997), a radial Xα solver, and PySCF."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.integrate
from helpers import distance
from hypothesis import given
from hypothesis import strategies as st
from vtk_readers import probe, read

import dolfinx_symts as symts
from dolfinx_symts._tensor.grids.grid import axes_of
from dolfinx_symts.kohn_sham import KohnShamProblem, atom_grid
from dolfinx_symts.kohn_sham._grids import molecule_grid
from dolfinx_symts.kohn_sham._model import Molecule

XALPHA_HELIUM = -2.861678
SMALL = symts.TwoScaleGrid(10, 20, box=(-6, 6), grading=symts.point_grading(0.5, 4))


def solve(grid, charge=2, **options):
    return KohnShamProblem(grid, charge=charge, progress=False, **options).solve()


@pytest.mark.serial
@pytest.mark.parametrize(
    ("xc", "energy", "eigenvalue"),
    [("xalpha", XALPHA_HELIUM, -0.582886), ("lda", -2.834836, -0.570425)],
)
def test_helium(xc, energy, eigenvalue):
    result = solve(atom_grid(2, coarse=12, fine=36), xc=xc, degree=2)
    assert result.energy == pytest.approx(energy, abs=2e-4)
    assert result.eigenvalues == pytest.approx([eigenvalue], abs=2e-4)
    assert len(result.report.solves) == 2
    if xc == "xalpha":  # the virial theorem
        assert result.energies["kinetic"] == pytest.approx(-energy, abs=2e-3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("charge", "energy", "levels", "tolerance"),
    [
        (4, -14.447209, [-3.856411, -0.205744], 1e-3),
        (10, -128.233481, [-30.305855, -1.322809, -0.498034], 1e-2),
        (12, -199.139406, [-45.973167, -2.903746, -1.718970, -0.175427], 2e-2),
        (18, -525.946195, [-113.800134, -10.794172, -8.443439, -0.883384, -0.382330], 6e-2),
    ],
)
def test_heavier_atoms(charge, energy, levels, tolerance):
    eigenvalues = np.repeat(levels, [1, 1, 3, 1, 3][: len(levels)])  # 1s, 2s, 2p, 3s, 3p
    result = solve(atom_grid(charge), charge, xc="lda", degree=2)
    assert result.energy == pytest.approx(energy, abs=tolerance)
    assert result.eigenvalues == pytest.approx(eigenvalues, abs=tolerance)
    assert charge < 10 or np.ptp(result.eigenvalues[2:5]) < 1e-6


@pytest.mark.serial
def test_a_rough_neon_has_a_triple_level_and_orthonormal_orbitals():
    result = solve(atom_grid(10, coarse=14, fine=22), 10, xc="lda")
    assert result.energy == pytest.approx(-128.233481, rel=0.05)
    assert np.ptp(result.eigenvalues[2:]) < 1e-6
    first, *others = result.orbitals
    assert [first.error(u) for u in others] == pytest.approx([np.sqrt(2)] * 4, abs=1e-10)


def test_methods_and_ranks_agree():
    result = solve(SMALL)
    for other in solve(SMALL, method="two-scale"), solve(SMALL, comm=MPI.COMM_SELF):
        assert other.energy == pytest.approx(result.energy, abs=1e-8)
        assert distance(other.orbitals[0], result.orbitals[0]) < 1e-6
    assert solve(SMALL, method="standard").energy == pytest.approx(result.energy, abs=5e-3)


@pytest.mark.serial
@pytest.mark.parametrize(("coarse", "fine", "low"), [(13, 27, -6), (14, 27, -6), (14, 28, -5.97)])
def test_the_nucleus_may_lie_inside_a_cell(coarse, fine, low):
    grid = symts.TwoScaleGrid(coarse, fine, box=(low, 6), grading=SMALL.grading)
    assert 0 < solve(grid).energy - XALPHA_HELIUM < 0.04


@pytest.mark.serial
def test_the_nuclear_energy_is_that_of_the_orbital():
    """1/r is an integral over Gaussians, and each of those is a product of 1D factors."""
    result = solve(symts.TwoScaleGrid(16, 32, box=(-5, 5)))
    vertices, near_nucleus = np.linspace(-5, 5, 33), np.geomspace(1e-6, 0.1, 12)
    ends = np.unique([*vertices, *near_nucleus, *-near_nucleus])
    points, weights = np.polynomial.legendre.leggauss(6)
    half = np.diff(ends)[:, None] / 2
    x, weights = (ends[:-1, None] + half * (points + 1)).ravel(), (half * weights).ravel()
    hats = np.array([np.interp(x, vertices, unit) for unit in np.eye(33)])
    orbital = result.orbitals[0].sample(vertices, vertices, vertices)

    def gaussian_mean(t):
        gram = hats * weights * np.exp(-((t * x) ** 2)) @ hats.T
        product = np.einsum("ai,bj,ck,ijk->abc", gram, gram, gram, orbital, optimize=True)
        return np.vdot(orbital, product).real

    mean_inverse_radius = 2 / np.sqrt(np.pi) * scipy.integrate.quad(gaussian_mean, 0, np.inf)[0]
    # A plain three-point Gauss rule for 1/r is off by 3e-3.
    assert result.energies["nuclear"] == pytest.approx(-4 * mean_inverse_radius, rel=1e-6)


@pytest.mark.serial
def test_the_error_estimate_has_the_right_size():
    problem = KohnShamProblem(SMALL, charge=2, progress=False)
    error = problem.solve().eigenvalues[0] + 0.582886
    assert 0.3 < problem.estimate_error()[0] / abs(error) < 3


def test_a_result_is_saved_whole(folder):
    result = solve(SMALL, 3, electrons=2)
    result.save(folder / "ion")
    loaded = symts.load(folder / "ion")
    assert (loaded.energy, loaded.energies) == (result.energy, result.energies)
    assert loaded.density([0, 0, 0.1]) == result.density([0, 0, 0.1])


@pytest.mark.serial
def test_the_potential_is_the_derivative_of_the_energy():
    functional, density = (
        Molecule((), 2, 2 / 3, True).exchange_correlation,
        np.geomspace(1e-6, 1e3, 10),
    )
    up, down = (s * density * functional(s * density)[0] for s in (1 + 1e-5, 1 - 1e-5))
    assert np.allclose((up - down) / (2e-5 * density), functional(density)[1], rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"charge": 3}, "odd"),
        ({"charge": None, "nuclei": [(1, (0, 0, 1)), (1, (0, 0, 1))]}, "coincide"),
        ({"charge": None, "nuclei": [(2, (0, 0, 7))]}, "inside"),
        ({"charge": None, "nuclei": [(2, (0, 0))]}, "list of"),
        ({"charge": None, "nuclei": [(2, (0, 0, np.nan))]}, "finite"),
        ({"charge": 2.5}, "integer"),
        ({"charge": -2}, "positive"),
        ({"xc": "pbe"}, "xc must be"),
        ({"xc": "lda", "alpha": 0.7}, "xalpha"),
        ({"grid": symts.TwoScaleGrid(4, 8)}, "origin"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        KohnShamProblem(**({"grid": SMALL, "charge": 2} | options))


CORNERS = [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
HYDROGEN = [(1, (0, 0, 0.7)), (1, (0, 0, -0.7))]
METHANE = [(6, (0, 0, 0)), *((1, 1.1934 * np.array(each)) for each in CORNERS)]


def molecule(nuclei, grid=None, **options):
    options = {"xc": "lda", "degree": 4, "progress": False} | options
    return KohnShamProblem(grid or molecule_grid(nuclei), nuclei=nuclei, **options).solve()


def long(*values):
    return pytest.param(*values, marks=pytest.mark.long)


@pytest.mark.parametrize(
    ("nuclei", "energy", "tolerance", "highest", "solves"),
    [
        ([(2, (0, 0, 0))], -2.834836, 1e-4, -0.5704, 2),
        (HYDROGEN, -1.13748, 1e-4, -0.3774, 3),
        long([(10, (0, 0, 0))], -128.233481, 1e-3, -0.4980, 2),
        long(METHANE, -40.12189, 1e-3, -0.3472, 2),
        long([(18, (0, 0, 0))], -525.946195, 2e-3, -0.3823, 2),
        long([(7, (0, 0, 1.037)), (7, (0, 0, -1.037))], -108.69986, 2e-3, -0.3825, 3),
    ],
)
def test_chemical_accuracy_by_default(nuclei, energy, tolerance, highest, solves):
    result = molecule(nuclei)
    assert result.energy == pytest.approx(energy, abs=tolerance)
    assert result.eigenvalues[-1] == pytest.approx(highest, abs=3e-4)
    assert len(result.report.solves) == solves


def test_a_dipole_does_not_feel_the_box():
    """HeH⁺ is compact, so only wrong boundary values could tell these boxes apart."""
    nuclei = [(2, (0, 0, 0)), (1, (0, 0, 1.46))]
    tight, wide = (molecule(nuclei, molecule_grid(nuclei, margin=m), electrons=2) for m in (6, 12))
    assert tight.energy == pytest.approx(wide.energy, abs=3e-5)
    assert tight.eigenvalues == pytest.approx(wide.eigenvalues, abs=3e-5)


@pytest.mark.serial
def test_a_turned_and_moved_molecule_has_the_same_energy():
    half = 0.7 * np.array([2, 3, 6]) / 7
    result = molecule([(1, 5 + half), (1, 5 - half)])
    assert result.energy == pytest.approx(-1.13748, abs=1e-4)
    assert len(result.report.solves) == 4


def test_a_symmetric_grid_does_not_make_the_nuclei_symmetric():
    found, expected = (molecule(HYDROGEN, SMALL, degree=1, method=m) for m in ("auto", "two-scale"))
    assert len(found.report.solves) == 3
    assert found.energy == pytest.approx(expected.energy, abs=1e-8)


@given(
    st.lists(
        st.tuples(st.integers(1, 18), st.tuples(*[st.integers(-20, 20).map(lambda n: n / 7)] * 3)),
        min_size=1,
        max_size=5,
        unique_by=lambda each: each[1],
    )
)
def test_each_nucleus_is_at_a_coarse_vertex(nuclei):
    grid = molecule_grid(nuclei)
    for k, axis in enumerate(axes_of(grid, grid.coarse, 1)):
        assert all(np.abs(axis.vertices - at[k]).min() < 1e-9 for _, at in nuclei)


def test_an_open_shell_is_refused():
    with pytest.raises(ValueError, match="open shell"):
        molecule([(6, (0, 0, 0))], degree=2)


def test_an_unbound_level_gets_a_warning():
    with pytest.warns(symts.ResolutionWarning, match="unbound"):
        solve(SMALL, 1, electrons=2, xc="lda", degree=2)


def test_a_chosen_eigensolver_agrees():
    chosen = solve(SMALL, petsc_options={"eps_type": "lobpcg"})
    assert chosen.energy == pytest.approx(solve(SMALL).energy, abs=1e-8)


def test_the_density_is_written(folder):
    result, x = molecule(HYDROGEN), np.array([[0.1], [0.2], [0.5]])
    density = result.density_function()
    assert density.integral() == pytest.approx(2, abs=1e-4)
    density.write(folder / "density.vtr")
    assert probe(read(folder / "density.vtr"), "u", x) == pytest.approx(result.density(x), rel=1e-2)


@pytest.mark.slow
@pytest.mark.serial
def test_distant_atoms_have_twice_the_energy_of_one():
    nuclei = [(2, (0, 0, -25)), (2, (0, 0, 25))]
    grid = symts.kohn_sham.molecule_grid(nuclei)
    result = symts.kohn_sham.KohnShamProblem(grid, nuclei=nuclei, xc="lda", degree=4).solve()
    assert result.energy == pytest.approx(-2 * 2.834836, abs=2e-4)
