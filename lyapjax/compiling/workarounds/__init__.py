"""Every workaround for XLA's CPU compiler. None changes what a kernel computes.

Each says what it cures, the versions on which that was seen, and what happens where it fails.
`flags` acts on the whole process, `options` on our kernels alone, and `fusion` on single terms.
`nesting` lets a kernel run from within a user's compiled program.

The rest are ways of writing a kernel, all from jaxlib 0.10.2. They are plain JAX, right on any
version and device, and so need no fallback.

- No factorisation of `jnp.linalg`. Batched, those wait on XLA's own thread pool, and deadlock when
  as many run at once as it has threads. `numerics.elimination` and `numerics.eigen` stand in.
- No `@` in the loops of `numerics.block_solve` and the shooting. A call to a matrix library keeps
  XLA from making one kernel of a loop, and hands the work to another thread.
- Rows are stored one by one in `numerics.dop853`. Joined first, each would repeat what they share.
- Jacobians go eight lanes at a time in `numerics.flow`, but only where `has_tuned_loops`.
- `cache` compiles under a new name each time. An executable that came out of JAX's own cache is
  saved without its code.
"""
