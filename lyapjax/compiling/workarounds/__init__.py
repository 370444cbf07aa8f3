"""Every workaround for XLA's CPU compiler. None changes what a kernel computes.

Each says what it cures, the versions on which that was seen, and what happens where it fails.
`flags` acts on the whole process, `options` on our kernels alone, and `fusion` on single terms.

One more is a rule, and has no code: kernels do not call `jnp.linalg`'s factorisations. Batched,
those wait on XLA's own thread pool, and deadlock when as many run at once as it has threads
(jaxlib 0.10.2). `numerics.elimination` and `numerics.eigen` are plain JAX, and so need no fallback.
"""
