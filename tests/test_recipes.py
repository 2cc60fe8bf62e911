"""Each recipe's commands run, and give the known values that its text states."""

import itertools

import numpy as np
import pytest
from helpers import words
from pages import ROOT, blocks, follow, states
from scipy.integrate import quad, solve_ivp
from scipy.special import erfcx, lambertw

import sweepax

RECIPES = ROOT / "docs/recipes"


@pytest.fixture
def cook(tmp_path):
    """Follows a recipe, and gives its page and each of the stores that are named."""

    def cooked(name, *others, smaller=""):
        page = RECIPES / f"{name}.md"
        (spec,) = blocks(page, "toml")
        (tmp_path / f"{name}.toml").write_text(spec, encoding="utf-8")
        for model in blocks(page, "antimony"):
            (tmp_path / f"{name}.ant").write_text(model, encoding="utf-8")
        follow(page, tmp_path, smaller)
        stores = [sweepax.open(tmp_path / f"{x}.zarr").load() for x in (name, *others)]
        assert all(set(words(data)) == {"ok"} for data in stores)
        return page, *stores

    return cooked


def test_every_recipe_has_a_test_a_small_picture_and_a_place_in_the_index():
    index = (RECIPES / "README.md").read_text(encoding="utf-8")
    for page in set(RECIPES.glob("*.md")) - {RECIPES / "README.md"}:
        assert f"test_{page.stem}" in globals()
        assert f"({page.name})" in index
        assert page.with_suffix(".png").stat().st_size < 150_000


def test_bifurcation(cook):
    page, data, chaos = cook("bifurcation", "chaos")
    for period, onset in {2: 3, 4: 1 + np.sqrt(6), 3: 1 + np.sqrt(8)}.items():
        assert 0 <= data.r[data.period == period].min() - onset < 0.0011
    assert chaos.r[chaos.lyapunov > 0.005].min() == pytest.approx(3.57, abs=0.0015)
    assert chaos.lyapunov.sel(r=4) == pytest.approx(np.log(2), abs=1e-3)
    assert states(page, 1 + np.sqrt(6), 1 + np.sqrt(8), np.log(2), digits=3)


def test_tongues(cook):
    page, data = cook("tongues", smaller="--sweep K=0.25,0.5,1")
    still = np.minimum(data.omega, 1 - data.omega) < data.K / (2 * np.pi)
    assert ((data.period == 1) == still).all()
    step = data.theta_winding.sel(K=1, omega=slice(0.47, 0.53))
    np.testing.assert_allclose(step, 0.5, atol=1e-9)
    assert states(page, 1 / (2 * np.pi), digits=3)


def test_firing(cook):
    page, data, noisy = cook("firing", "noisy", smaller="--sweep I=0.1,0.14,0.148,0.152,0.3,0.5")
    above = data.I.where(data.I > 0.15)
    rate = (1 / (data.tau * np.log(above / (above - 0.15)))).fillna(0)
    assert abs(data.event_rate - rate).max() <= 0.1
    assert states(page, rate.sel(I=0.3, tau=0.02), digits=1)

    # Siegert's formula for the mean time between spikes.
    spread = 30 * np.sqrt(0.02)
    wait = 0.02 * np.sqrt(np.pi) * quad(lambda u: erfcx(-u), -14 / spread, 1 / spread)[0]
    assert noisy.event_rate.sel(I=0.14, tau=0.02) == pytest.approx(1 / wait, rel=0.15)
    assert states(page, 1 / wait, digits=0)


def test_dosing(cook):
    page, data = cook("dosing", smaller="--sweep interval=2:24:23 --sweep dose=50:1000:20")
    left = 0.5 ** (data.interval / 8)
    peak = data.dose / 40 / (1 - left)
    share = np.log(np.maximum(peak * left, 5) / np.minimum(peak, 20)) / np.log(left)
    assert abs(data.C_max / peak - 1).max() < 1e-5
    assert abs(data.C_min / (peak * left) - 1).max() < 1e-5
    assert abs(data.in_range_mean - share.clip(0, 1)).max() < 1e-4

    always = data.in_range_mean > 0.9999
    assert data.interval[always.any("dose")].max() == 16
    assert data.dose[always.sel(interval=16)].values.tolist() == [600]
    assert states(page, data.C_min.sel(dose=300, interval=8), digits=1)
    assert states(page, data.C_max.sel(dose=300, interval=8), 600, 16, digits=0)


def epidemic_peak(r0, latent, infectious):
    def slopes(t, y):
        infection = r0 / infectious * y[0] * y[2]
        return -infection, infection - y[1] / latent, y[1] / latent - y[2] / infectious

    def peaks(t, y):
        return slopes(t, y)[2]

    peaks.terminal, peaks.direction = True, -1
    run = solve_ivp(slopes, (0, 1500), [1 - 1e-5, 1e-5, 0], events=peaks, rtol=1e-6, atol=1e-10)
    return run.y[2, -1]


def test_epidemic(cook):
    page, data = cook("epidemic")
    size = 1 + lambertw(-data.R0.values * np.exp(-data.R0.values)).real / data.R0.values
    np.testing.assert_allclose(data.final_size, size, atol=3e-4)
    found = sweepax.sensitivity(data)
    np.testing.assert_allclose(found.final_size_total, [1, 0, 0, 0], atol=0.01)

    # The peak's indices by Gauss's quadrature, over SciPy's solutions.
    nodes, weights = np.polynomial.legendre.leggauss(3)
    axes = [np.interp(nodes, [-1, 1], ends) for ends in ([1.5, 3], [2, 6], [3, 10])]
    peak = np.reshape([epidemic_peak(*x) for x in itertools.product(*axes)], (3, 3, 3))
    w = weights / 2
    peak -= peak @ w @ w @ w
    first = [(np.moveaxis(peak, i, 0) @ w @ w) ** 2 @ w / (peak**2 @ w @ w @ w) for i in range(3)]
    np.testing.assert_allclose(found.I_max_first, [*first, 0], atol=0.01)
    assert states(page, *first, digits=2)


def lake_folds(loss):
    """The loads, highest first, at which the slope of the mud's release equals the loss."""
    roots = np.roots([loss, 0, 2 * loss, -2, loss])
    level = np.sort(roots[roots.imag == 0].real)
    return loss * level - level**2 / (1 + level**2)


def test_lake(cook):
    page, data, folds = cook("lake", "folds")
    tips, clears = lake_folds(0.52)
    murky = data.P > 0.6
    assert (murky.sel(direction=1) == (data["load"] > tips)).all()
    assert (murky.sel(direction=-1) == (data["load"] > clears)).all()
    assert states(page, tips, clears, digits=4)

    for loss in folds.loss.values:
        found = folds.bifurcation_at.sel(loss=loss).dropna("bifurcation")
        assert len(found) == (1 if loss < 0.5 else 2 if loss < 3 * np.sqrt(3) / 8 else 0)
        np.testing.assert_allclose(found, lake_folds(loss)[: len(found)], atol=1e-6)


def mean_lifetime(capacity, sigma):
    """The mean first passage of log N, from log K down to 0."""
    a, top = 2 * 0.1 / sigma**2, np.log(capacity)

    def density(z, y):
        return np.exp((a - 1) * (z - y) - a * (np.exp(z) - np.exp(y)) / capacity)

    return 2 / sigma**2 * quad(lambda y: quad(density, y, top + 6, (y,))[0], 0, top)[0]


def test_extinction(cook):
    page, data = cook("extinction", smaller="--sweep K=100,10000 --sweep sigma=0.35,0.6")
    exact = np.array([[mean_lifetime(k, s) for s in data.sigma.values] for k in data.K.values])
    assert data.t_final.max() < 1e6
    np.testing.assert_allclose(data.t_final.mean("seed"), exact, rtol=0.1)
    assert states(page, *exact[:, 0], digits=-2)
    assert states(page, *exact[:, 1], digits=0)


def test_turing(cook):
    quarter = "--set model.grid.shape=[40,40] --set model.grid.size=[25,25] --sweep b=3.9,4.1"
    page, data = cook("turing", smaller=quarter)
    assert data.contrast.sel(b=3.9) < 1e-6
    assert data.contrast.sel(b=4.1) > 1

    power = abs(np.fft.fft2(data.u.sel(b=4.1) - data.u.sel(b=4.1).mean())) ** 2
    waves = np.fft.fftfreq(40, 25 / 40)
    wavelength = 1 / np.hypot(waves[:, None], waves).flat[power.argmax()]
    assert wavelength == pytest.approx(2 * np.pi, rel=0.1)
    assert states(page, 2 * np.pi, digits=1)


def test_pathway(cook):
    _, data, switch = cook("pathway", "switch")
    for found, v2, k1 in ((data, data.V2, data.K1), (switch, 1, 0.05)):
        v1, k2 = found.V1, found.K2
        b = v2 - v1 + k1 * v2 + k2 * v1  # of Goldbeter and Koshland's function
        active = 2 * v1 * k2 / (b + np.sqrt(b**2 - 4 * (v2 - v1) * v1 * k2))
        assert abs(found.Active - active).max() < 1e-5
    first, *others = sweepax.sensitivity(data).Active_total.values
    assert first > 0.7
    np.testing.assert_allclose(others, 0.11, atol=0.03)
