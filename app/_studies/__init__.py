"""Studies that set several runs side by side: sweeps and baselines."""
