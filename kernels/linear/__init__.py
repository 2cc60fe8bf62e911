"""Forms Jacobians, and solves linear systems with each point's own pivots."""
