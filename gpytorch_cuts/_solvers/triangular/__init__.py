"""The solver for noise-free data on any downward-closed grid: triangular sweeps, with no interface or iteration."""
