"""Any convex condition, through cvxpy to Clarabel. It is also the check on the other two solvers."""
