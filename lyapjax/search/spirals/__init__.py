"""The search among spirals, for an end on a bound orbit about one body."""
