"""Euler steps of Molnár's field in py-pde, compiled once."""

import pde


def females(f, m, steps, dt):
    grid = pde.CartesianGrid([(0, 100)] * 2, f.shape)
    start = pde.FieldCollection([pde.ScalarField(grid, u) for u in (f, m)])
    births = "0.5*(1 - F - M)*F*M"
    equations = {"F": f"laplace(F) + {births} - 0.02*F", "M": f"laplace(M) + {births} - 0.03*M"}
    solver = pde.EulerSolver(
        pde.PDE(equations, bc={"derivative": 0}), backend="numba", adaptive=False
    )
    stepper = solver.make_stepper(start, dt)

    def run():
        state = start.copy()
        stepper(state, 0, steps * dt)
        return state[0].data

    return run
