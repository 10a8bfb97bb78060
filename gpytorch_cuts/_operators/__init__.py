"""LinearOperator adapters over the contractions and solvers."""
