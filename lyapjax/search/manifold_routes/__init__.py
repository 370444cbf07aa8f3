"""The paper's search, along the invariant manifolds of the two orbits."""
