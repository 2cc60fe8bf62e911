"""ODE solvers: each a table of coefficients for one generic stepper."""
