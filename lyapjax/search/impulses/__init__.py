"""The search for impulsive transfers: match coasts from the two ends, and optimise the joins."""
