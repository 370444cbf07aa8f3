"""The Pareto front of cost against time of flight."""
