"""The solver glue: Pyomo models as matrices, their solvers, and the limits that many models share."""
