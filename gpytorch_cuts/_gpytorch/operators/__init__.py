"""`LinearOperator`s over the fast products and the solvers."""
