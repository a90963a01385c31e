"""The paper, recomputed: its workload, Monte Carlo, fits, numbers and figures."""
