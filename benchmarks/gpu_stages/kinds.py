"""A short sweep for each kind of kernel. None is so sensitive that rounding changes its results."""

_FUNCTIONS = """exp expm1 log log1p log2 sin cos tan asin acos atan sinh cosh tanh asinh atanh cbrt
erf erfc lgamma round"""
_EVERY = " + ".join(f"{name}(x)" for name in _FUNCTIONS.split()) + " + acosh(1 + x) + mod(x, k)^x"


def _sweep(model, kind, solver=None, **keys):
    model = {"initial": {"x": 0.1}, **model, "parameters": {"k": 1, **model.get("parameters", {})}}
    return {
        "model": model,
        "sweep": {"k": {"start": 0.6, "stop": 0.7, "num": 10**4}},
        "analysis": {"kind": kind, **keys},
        "solver": solver or {},
    }


def _of(equation, **keys):
    return {"equations": {"x": equation}, **keys}


_FLOW, _MAP = _of("k*x*(1 - x)*exp(-x)"), _of("4*k*x*(1 - x)", kind="map")
_RESET = [{"when": "x - 0.8", "direction": 1, "reset": {"x": 0.1}}]
_RAIN = {"rain": {"x": [0, 0.3, 1], "y": [1, 2, 0]}}
_RING = {
    "indices": {"i": 20},
    "equations": {"x[i]": "k*(x[i + 1] - 2*x[i] + x[i - 1]) - x[i]^2"},
    "initial": {"x[i]": "i/20"},
}
_CALLED = {  # so large that its right-hand side is a function of its own
    "equations": {f"x{i}": f"k*exp(-x{i}) - tanh(x{(i + 1) % 8})" for i in range(8)},
    "initial": {f"x{i}": i / 8 for i in range(8)},
}
_BISTABLE = _of("x*(1 - x)*(x - k) + c", parameters={"c": 0})
_FIELD = {
    "kind": "field",
    "grid": {"shape": [12, 20]},
    "equations": {"u": "k*laplace(u) + u*(1 - u)"},
    "initial": {"u": "0.2 + 0.1*cos(x*y)"},
}
_FINAL = {"kind": "final", "t_end": 1}

KINDS = {
    "steady-state": _sweep(_FLOW, "steady_state", tolerance=1e-5),
    "trajectory": _sweep(_FLOW, "trajectory", {"method": "dop853"}, t_end=3, samples=9),
    "stiff": _sweep(_FLOW, "final", {"method": "rodas"}, t_end=5),
    "statistics": _sweep(_FLOW, "statistics", {"method": "rk4", "dt": 0.1}, t_end=5),
    "events": _sweep(_of("k*(2 + sin(t) - x)", events=_RESET), "final", t_end=0.7),
    "switches": _sweep(_of("where(x < 0.5, k, 0.3) + (t > 1.2)"), "final", t_end=1.5),
    "noise": _sweep(_of("k - x + 0.5*xi", noise=["xi"]), "final", {"dt": 0.05}, t_end=1),
    "noise-at-its-own-step": _sweep(_of("k - x + 1e-4*xi", noise=["xi"]), "final", t_end=0.2),
    "delay": _sweep(_of("1 - k*delay(x, 0.3)"), "final", t_end=1),
    "table": _sweep(_of("rain(t) - k*x", tables=_RAIN), "final", t_end=1),
    "array": _sweep(_RING, "trajectory", t_end=0.2, samples=3),
    "stiff-array": _sweep(_RING, "final", {"method": "rodas", "rtol": 1e-3}, t_end=0.05),
    "called-function": _sweep(_CALLED, "final", t_end=0.1),
    "every-function": _sweep(_of(_EVERY, kind="map", initial={"x": "k - 0.3"}), "final", t_end=1),
    "flow-exponent": _sweep(_FLOW, "lyapunov", t_end=6, transient=1),
    "map-exponent": _sweep(_MAP, "lyapunov", t_end=300, transient=20),
    "orbit": _sweep(_MAP, "orbit", t_end=200, transient=100, samples=5),
    "stability": _sweep(_FLOW | {"initial": {"x": 0.9}}, "stability"),
    "threshold": _sweep(
        _FLOW, "threshold", parameter="x_init", between=[0.1, 0.9], when="x > 0.5", of=_FINAL
    ),
    "ramp": _sweep(_BISTABLE, "ramp", parameter="c", values=[0, 0.01, 0.02], of=_FINAL),
    "branch": _sweep(_BISTABLE, "branch", parameter="c", between=[0, 0.02]),
    "attractors": _sweep(
        _of("k*x + (1 - k)*sign(x - 0.3)", kind="map"),
        "attractors",
        box={"x": [-1, 1]},
        starts=[4],
        t_end=200,
    ),
    "field": _sweep(_FIELD, "trajectory", {"dt": 1e-3}, t_end=0.02, samples=3),
    "stabilised-field": _sweep(
        _FIELD
        | {"equations": {"u": "99*k*laplace(u) + u*(1 - u)"}, "initial": {"u": "cos(pi*x/Lx)^2"}},
        "final",
        {"method": "rkc", "dt": 0.05, "rtol": 1e-3},
        t_end=0.1,
    ),
    "noisy-field": _sweep(
        _FIELD | {"equations": {"u": "k*laplace(u) - u + 0.1*xi"}, "noise": ["xi"]},
        "final",
        {"dt": 1e-3},
        t_end=0.02,
    ),
    "lattice": {
        "model": {"name": "tainaka_lattice", "grid": {"shape": [6, 6]}},
        "sweep": {"seed": {"start": 1, "stop": 10**4, "step": 1}},
        "analysis": {"kind": "final", "t_end": 20},
        "solver": {},
    },
}
