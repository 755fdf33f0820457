"""The default method, and which of TS's other methods and options can be honoured."""

from dolfinx_symts._solvers.options import TIME_STEP, SolverOptions
from dolfinx_symts._solvers.time.evolution import Evolution

DEFAULT = {"ts_type": "dirk", "ts_dirk_type": "es8516sal"}
"""L-stable and of order 8. It has stage order 2 and ends on its last stage, as equations without a
time derivative need, and all its stages lie within the step."""
RUNGE_KUTTA = ("dirk", "arkimex")
_FIXED = ("beuler", "cn", "theta", "alpha")  # these have no estimate of their error by default
_USABLE = (*RUNGE_KUTTA, "bdf", "rosw", *_FIXED)
_WHY_NOT = {
    **dict.fromkeys(["euler", "rk", "ssp", "glee", "basicsymplectic", "mprk"], "it is explicit"),
    "alpha2": "TS sees a system of first order; cn is Newmark's method for it",
}
_REFUSED = {
    "ts_init_time": "the initial data are those at time 0",
    "ts_time_span": "pass the times to solve",
    "ts_eval_times": "pass the times to solve",
    "ts_run_steps": "pass the times to solve",
    "ts_adapt_always_accept": "a step with too large an error would be kept",
    "ts_use_splitrhsfunction": "the residual is not split",
}


def refuse_unusable(options: SolverOptions, evolution: Evolution) -> None:
    """Raise a ``ValueError`` for a method or an option that would not give the right answer."""
    kind, theta = options.value("ts_type"), float(options.value("ts_theta_theta") or 1 / 2)
    reasons = {name: reason for name, reason in _REFUSED.items() if options.is_on(name)}
    is_endpoint = kind == "cn" or (kind == "theta" and options.is_on("ts_theta_endpoint"))
    if kind is not None and kind not in _USABLE:
        why = _WHY_NOT.get(kind, "it needs more than a residual and its Jacobian")
        reasons[f"ts_type={kind}"] = f"{why}. Use one of {', '.join(_USABLE)}"
    elif is_endpoint and evolution.derivatives[-1].integrals.varies:
        reasons[f"ts_type={kind}"] = (
            "it takes the term with the time derivative to be linear, and constant in time. "
            "ts_type=theta is of second order too"
        )
    elif kind == "rosw" and (evolution.has_timed_forms or not evolution.has_constant_operators):
        reasons["ts_type=rosw"] = "it needs a linear problem whose forms do not depend on t"
    elif kind == "theta" and not 1 / 2 <= theta <= 1:
        reasons[f"ts_theta_theta={theta:g}"] = "only values from 1/2 to 1 are stable"
    if options.value("ts_adapt_type") not in (None, "none", "basic", "dsp"):
        reasons["ts_adapt_type"] = "only none, basic and dsp work without further data"
    for name in filter(options.has, ("ts_rtol", TIME_STEP)):
        if not float(options.value(name) or 0) > 0 and not options.has("ts_atol"):
            reasons[name] = "it must be positive"
    for name, reason in reasons.items():
        raise ValueError(f"The option {name} cannot be honoured: {reason}.")


def has_fixed_steps(options: SolverOptions) -> bool:
    """Tell whether the user has turned the control of the error off."""
    adapts = options.value("ts_adapt_type")
    return adapts == "none" or (adapts is None and options.value("ts_type") in _FIXED)
