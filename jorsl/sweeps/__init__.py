"""Many runs: the grid of settings, blocks of runs, and sharding them among cores and devices."""
