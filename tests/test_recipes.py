"""Each recipe's commands run, and give the known values that its text states."""

import itertools

import numpy as np
import pytest
from helpers import words
from pages import ROOT, blocks, follow, states
from scipy.integrate import quad, solve_ivp
from scipy.optimize import brentq, least_squares
from scipy.special import erfcx, lambertw, mathieu_a, mathieu_b
from scipy.stats import chi2

import sweepax

RECIPES = ROOT / "docs/recipes"


@pytest.fixture
def cook(tmp_path):
    """Follows a recipe, and gives its page and each of the stores that are named."""

    def cooked(name, *others, smaller="", statuses=("ok",)):
        page = RECIPES / f"{name}.md"
        (spec,) = blocks(page, "toml")
        (tmp_path / f"{name}.toml").write_text(spec, encoding="utf-8")
        for kind, suffix in (("antimony", "ant"), ("csv", "csv")):
            for block in blocks(page, kind):
                (tmp_path / f"{name}.{suffix}").write_text(block, encoding="utf-8")
        follow(page, tmp_path, smaller)
        stores = [sweepax.open(tmp_path / f"{x}.zarr").load() for x in (name, *others)]
        assert all(set(words(data)) == set(statuses) for data in stores)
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


def oral_dose(t, ka, ke, volume):
    """Bateman's concentration, at a time t after 300 mg."""
    t = np.maximum(t, 0)
    return 300 / volume * ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))


def test_fit(cook):
    page, data = cook("fit", smaller="--sweep ka=0.8:2:25 --sweep V=22:40:61")
    t, measured = np.loadtxt(blocks(page, "csv")[0].splitlines()[1:], delimiter=",").T
    noise = np.random.default_rng(0).normal(0, 0.4, len(t))
    np.testing.assert_allclose(measured, oral_dose(t, 1.2, 0.15, 30) + noise, atol=0.005)

    def errors(ka, ke, volume, t=t, measured=measured):
        return (oral_dose(t, ka, ke, volume) - measured) / 0.4

    exact = sum(
        errors(data.ka, data.ke, data.V, *row) ** 2 for row in zip(t, measured, strict=True)
    )
    assert abs(data.chi2 / exact - 1).max() < 1e-4

    def profile(ke):
        return 2 * least_squares(lambda p: errors(p[0], ke, p[1]), [1, 30]).cost

    best = least_squares(lambda p: errors(*p), [1, 0.1, 30])
    least, (one, two) = 2 * best.cost, chi2.ppf(0.95, [1, 2])
    ends = [brentq(lambda ke: profile(ke) - least - one, best.x[1], far) for far in (0.05, 0.3)]
    inside = data.ke[data.chi2.min(["ka", "V"]) < least + one]
    np.testing.assert_allclose(inside[[0, -1]], ends, atol=0.002)
    assert f"contours = [{least + two:.2f}]" in blocks(page, "toml")[0]
    assert states(page, least, one, two, best.x[1], *ends, digits=2)
    assert states(page, best.x[0], digits=1)


def test_population(cook):
    page, data = cook("population")

    def course(t, ka, clearance, volume):
        return sum(oral_dose(t - 12 * k, ka, clearance / volume, volume) for k in range(6))

    assert abs(data.C - course(data.time, data.ka, data.CL, data.V)).max() < 1e-4

    # A far larger population, drawn by NumPy. Each patient's highest peak is the last.
    medians, spreads = np.log([1, 3.5, 40]), [0.4, 0.3, 0.2]
    patients = np.random.default_rng(0).lognormal(medians, spreads, (100_000, 3)).T
    low, median, high = band = np.quantile(course(72, *patients), [0.05, 0.5, 0.95])
    np.testing.assert_allclose(data.C.sel(time=72).quantile([0.05, 0.5, 0.95]), band, rtol=0.03)
    toxic = (course(np.arange(60, 66, 0.25)[:, None], *patients).max(0) > 12).mean()
    assert (data.C.max("time") > 12).mean() == pytest.approx(toxic, abs=0.01)
    assert states(page, median, digits=1)
    assert states(page, low, high, 100 * toxic, digits=0)


def last_burst(b, current):
    """The spikes in the last whole burst, told by the pauses around it, and the time it takes."""

    def slopes(t, state):
        x, y, z = state
        return y - x**3 + b * x**2 - z + current, 1 - 5 * x**2 - y, 0.01 * (4 * (x + 1.6) - z)

    def spikes(t, state):
        return state[0]

    spikes.direction = 1
    run = solve_ivp(slopes, (0, 1200), [-1, -5, 2], "LSODA", events=spikes, rtol=1e-8, atol=1e-10)
    gaps = np.diff(times := run.t_events[0][-30:])
    first, last = np.flatnonzero(gaps > 0.8 * gaps[-12:].max())[-2:]
    return last - first, times[last] - times[first]


def test_bursts(cook):
    page, data = cook("bursts", smaller="--sweep b=2.62,2.7,2.78,3.19 --sweep I=2.4,3,3.7")
    for b, current in ((2.78, 2.4), (2.62, 3.7), (3.19, 3.7), (2.62, 3), (2.7, 3)):
        count, time = last_burst(b, current)
        assert data.period.sel(b=b, I=current) == count
        assert data.period_time.sel(b=b, I=current) == pytest.approx(time, rel=2e-3)
    assert data.period.sel(b=3.19, I=3.7) == 1
    assert states(page, count, time, digits=0)


def test_mathieu(cook):
    page, data, damped = cook("mathieu", "damped", smaller="--sweep q=0.18,0.22,0.5,2,5")
    for q in data.q.values:
        edges = [mathieu_a(0, q), *(f(n, q) for n in (1, 2, 3) for f in (mathieu_b, mathieu_a))]
        grows = np.searchsorted(edges, data.a) % 2 == 0
        np.testing.assert_array_equal(data.spectral_radius.sel(q=q) > 1.0001, grows)
    assert not data.stable.any()
    assert data.spectral_radius.sel(a=1, q=0.5) == pytest.approx(2.146556, abs=1e-5)
    assert states(page, mathieu_b(1, 0.5), mathieu_a(1, 0.5), digits=2)
    assert states(page, 2.146556, digits=3)

    first = damped.stable.sel(a=slice(0.5, 1.5), q=[0.18, 0.22])
    assert first.all("a").values.tolist() == [True, False]
    assert abs(damped.spectral_radius.sel(a=2.5, q=0.5) - np.exp(-0.1 * np.pi)) < 1e-6


def duffing_lap(start, w):
    """The states over one period of the forcing, and then their derivatives by the start."""

    def slopes(t, state):
        x, v, dx, dv = state[0], state[1], state[2:4], state[4:]
        force = 0.3 * np.cos(w * t) - 0.1 * v - x - 0.3 * x**3
        return v, force, *dv, *(-0.1 * dv - (1 + 0.9 * x**2) * dx)

    t = np.linspace(0, 2 * np.pi / w, 2000)
    return solve_ivp(
        slopes, t[[0, -1]], [*start, 1, 0, 0, 1], "DOP853", t, rtol=1e-10, atol=1e-12
    ).y


def test_resonance(cook):
    page, data, forces = cook("resonance", "forces")
    folds = [1.421636, 1.221984]
    np.testing.assert_allclose(data.bifurcation_at.dropna("bifurcation"), folds, atol=2e-6)
    assert states(page, *folds, digits=3)
    assert (forces.bifurcation_kind == 1).sum("bifurcation").values.tolist() == [0, 2, 2]

    some = data.isel(sample=slice(5, None, 10))
    assert not some.stable.all()
    for _, cycle in some.groupby("sample"):
        start = cycle.x.item(), cycle.v.item()
        lap = duffing_lap(start, cycle.w.item())
        np.testing.assert_allclose(lap[:2, -1], start, atol=1e-5)
        extremes = cycle.x_min.item(), cycle.x_max.item()
        np.testing.assert_allclose(extremes, (lap[0].min(), lap[0].max()), atol=1e-4)
        assert cycle.stable == (abs(np.linalg.eigvals(lap[2:, -1].reshape(2, 2))).max() < 1)

    (ax,) = sweepax.plot(data).axes
    dashed = [x.get_xydata() for x in ax.lines if x.get_linestyle() == "--"]
    for line, side in zip(dashed, (-1, 1), strict=True):
        w, x = line[np.isfinite(line[:, 1])].T
        np.testing.assert_allclose([w.max(), w.min()], folds, atol=0.005)
        assert (np.sign(x) == side).all()


def mean_megno(y0, py0):
    """Cincotta and Simó's two integrals, along with the orbit and a tangent vector."""

    def slopes(t, state):
        x, y, px, py, dx, dy, dpx, dpy, weighted, _ = state
        tangent = dpx, dpy, -(1 + 2 * y) * dx - 2 * x * dy, -2 * x * dx - (1 - 2 * y) * dy
        rate = state[4:8] @ tangent / (state[4:8] @ state[4:8])
        orbit = px, py, -x - 2 * x * y, -y - x**2 + y**2
        return *orbit, *tangent, t * rate, 2 * weighted / t if t else 0

    start = 0, y0, np.sqrt(0.25 - py0**2 - y0**2 + 2 * y0**3 / 3), py0, 0.5, 0.5, 0.5, 0.5, 0, 0
    return solve_ivp(slopes, (0, 1000), start, "DOP853", rtol=1e-8, atol=1e-8).y[-1, -1] / 1000


def test_megno(cook):
    smaller = "--sweep y0=-0.48:0.72:31 --sweep py0=-0.52:0.52:27"
    _, data, calm = cook("megno", "calm", smaller=smaller, statuses=("ok", "invalid"))
    possible = data.y0**2 + data.py0**2 - 2 * data.y0**3 / 3 < 0.25
    assert (data.megno.notnull() == possible).all()
    x, y = data.x, data.y
    energy = (data.px**2 + data.py**2 + x**2 + y**2) / 2 + x**2 * y - y**3 / 3
    assert abs(energy - 0.125).max() < 1e-4

    for y0, py0 in ((0.52, 0), (-0.36, 0)):
        assert data.megno.sel(y0=y0, py0=py0) == pytest.approx(mean_megno(y0, py0), abs=0.15)
        assert data.megno.sel(y0=y0, py0=py0) == pytest.approx(2, abs=0.3)
    assert min(data.megno.sel(y0=-0.2, py0=0), mean_megno(-0.2, 0)) > 10
    assert 0.5 < (data.megno > 4).sum() / possible.sum() < 0.6
    assert (calm.megno > 4).sum() / calm.megno.count() < 0.05
