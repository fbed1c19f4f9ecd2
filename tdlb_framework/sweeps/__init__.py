"""Any function over a grid: the runner, its store, and clusters."""
