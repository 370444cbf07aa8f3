"""One step of the Dormand-Prince 8(5,3) Runge-Kutta method, for a batch of lanes.

The coefficients are those of DOP853 (Hairer, Nørsett and Wanner), as SciPy lists them.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lyapjax.compiling.arrays import Row
from lyapjax.compiling.workarounds.fusion import as_variable, stored

Arrays: TypeAlias = tuple[Float[Array, "rows *columns lanes"], ...]

# Each row maps a stage to its weight; the zero weights are left out.
_STAGES: tuple[dict[int, float], ...] = (
    {},
    {0: 0.05260015195876773},
    {0: 0.0197250569845379, 1: 0.0591751709536137},
    {0: 0.02958758547680685, 2: 0.08876275643042054},
    {0: 0.2413651341592667, 2: -0.8845494793282861, 3: 0.924834003261792},
    {0: 0.037037037037037035, 3: 0.17082860872947386, 4: 0.12546768756682242},
    {0: 0.037109375, 3: 0.17025221101954405, 4: 0.06021653898045596, 5: -0.017578125},
    {
        0: 0.03709200011850479,
        3: 0.17038392571223998,
        4: 0.10726203044637328,
        5: -0.015319437748624402,
        6: 0.008273789163814023,
    },
    {
        0: 0.6241109587160757,
        3: -3.3608926294469414,
        4: -0.868219346841726,
        5: 27.59209969944671,
        6: 20.154067550477894,
        7: -43.48988418106996,
    },
    {
        0: 0.47766253643826434,
        3: -2.4881146199716677,
        4: -0.590290826836843,
        5: 21.230051448181193,
        6: 15.279233632882423,
        7: -33.28821096898486,
        8: -0.020331201708508627,
    },
    {
        0: -0.9371424300859873,
        3: 5.186372428844064,
        4: 1.0914373489967295,
        5: -8.149787010746927,
        6: -18.52006565999696,
        7: 22.739487099350505,
        8: 2.4936055526796523,
        9: -3.0467644718982196,
    },
    {
        0: 2.273310147516538,
        3: -10.53449546673725,
        4: -2.0008720582248625,
        5: -17.9589318631188,
        6: 27.94888452941996,
        7: -2.8589982771350235,
        8: -8.87285693353063,
        9: 12.360567175794303,
        10: 0.6433927460157636,
    },
)
_SOLUTION = {
    0: 0.054293734116568765,
    5: 4.450312892752409,
    6: 1.8915178993145003,
    7: -5.801203960010585,
    8: 0.3111643669578199,
    9: -0.1521609496625161,
    10: 0.20136540080403034,
    11: 0.04471061572777259,
}
_ERROR_5 = {
    0: 0.01312004499419488,
    5: -1.2251564463762044,
    6: -0.4957589496572502,
    7: 1.6643771824549864,
    8: -0.35032884874997366,
    9: 0.3341791187130175,
    10: 0.08192320648511571,
    11: -0.022355307863886294,
}
_ERROR_3 = {
    0: -0.18980075407240762,
    5: 4.450312892752409,
    6: 1.8915178993145003,
    7: -5.801203960010585,
    8: -0.4226823213237919,
    9: -0.1521609496625161,
    10: 0.20136540080403034,
    11: 0.02265179219836082,
}
_ROWS = (*_STAGES, _SOLUTION, _ERROR_5, _ERROR_3)
_TABLE = np.array([[row.get(stage, 0.0) for stage in range(len(_STAGES))] for row in _ROWS])


def _combine(row: int, table: Array, slopes: Array) -> Array:
    """Return Σ aⱼkⱼ, for the weights a in one row of the Butcher tableau and the slopes k."""
    weights = lax.index_in_dim(table, row, keepdims=False)
    terms = (
        lax.index_in_dim(weights, k, keepdims=False) * lax.index_in_dim(slopes, k, keepdims=False)
        for k in _ROWS[row]
    )
    return reduce(add, terms)


def _advance(row: int, table: Array, y: Arrays, slopes: Arrays, h: Array) -> Arrays:
    def move(value: Array, slope: Array) -> Array:
        return value + lax.broadcast_to_rank(h, value.ndim) * _combine(row, table, slope)

    return jax.tree.map(move, y, slopes) if row else y


def _store(stage: Array, stack: Array, rows: Sequence[Array]) -> Array:
    """Write a stage's slope into the workspace, row by row.

    Joining the rows first would copy them, or make each repeat the terms that they share.
    """
    for index, row in enumerate(rows):
        corner = (stage, index) + (0,) * row.ndim
        stack = lax.dynamic_update_slice(
            stack, row[None, None], corner, allow_negative_indices=False
        )
    return stack


def workspace(y: Arrays) -> Arrays:
    """Return room for the stages' slopes. Passing it from step to step spares clearing it."""
    return jax.tree.map(lambda value: jnp.zeros((len(_STAGES), *value.shape)), y)


def step(
    field: Callable[[Arrays], Sequence[Sequence[Row]]],
    y: Arrays,
    h: Float[Array, " lanes"],
    slopes: Arrays,
    integrals: int,
) -> tuple[Arrays, Arrays]:
    """Return `y` after a step `h`, and the workspace `slopes` with the stages' slopes in it.

    `y` is a tuple of arrays, and `field` gives the rate of each as a sequence of rows.
    It is not given the last `integrals` rows, on which no rate depends.
    The stages run in a loop so that the field is compiled once, not twelve times. Each has its
    own branch, so that its zero weights cost nothing.
    """
    table, used = as_variable(_TABLE, h[0]), len(y[0]) - integrals

    def stage_point(row: int, table: Array, y: Arrays, slopes: Arrays, h: Array) -> Arrays:
        y, slopes = tuple(a[:used] for a in y), tuple(a[:, :used] for a in slopes)
        return _advance(row, table, y, slopes, h)

    branches = [partial(stage_point, row) for row in range(len(_STAGES))]

    def evaluate(stage: Array, slopes: Arrays) -> Arrays:
        slope = field(lax.switch(stage, branches, table, y, slopes, h))
        return tuple(map(partial(_store, stage), slopes, slope))

    slopes = lax.fori_loop(0, len(_STAGES), evaluate, slopes)
    return _advance(_ROWS.index(_SOLUTION), table, y, slopes, h), slopes


def error_of(slopes: Arrays, h: Float[Array, " lanes"], sizes: Sequence[Row]) -> Array:
    """Return the error estimate of the step just made, from the embedded orders 5 and 3.

    It is |h|·e₅²/√(n(e₅² + 0.01e₃²)), where e₅ and e₃ are the norms of the two estimates over the
    first n rows of the first array, each row divided by its entry in `sizes`.
    """
    table, watched = as_variable(_TABLE, h[0]), slopes[0][:, : len(sizes)]
    inverses = [1 / size for size in sizes]

    def squares(weights: dict[int, float]) -> Array:
        rows = zip(stored(_combine(_ROWS.index(weights), table, watched)), inverses, strict=True)
        return reduce(add, ((row * inverse) ** 2 for row, inverse in rows))

    fifth, third = squares(_ERROR_5), squares(_ERROR_3)
    return jnp.abs(h) * fifth / jnp.sqrt((fifth + 0.01 * third) * len(sizes) + 1e-300)
