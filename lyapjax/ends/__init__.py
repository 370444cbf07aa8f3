"""The sets of states that a transfer may leave from or arrive at."""
