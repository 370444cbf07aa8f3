import sys

import pytest

from tests.helpers import execute

# XLA marks a loop that it has made into one kernel.
PROGRAM = """
import os, jax, numpy as np, lyapjax
from lyapjax.compiling.workarounds import options
{damage}
def loop(x):
    return jax.lax.while_loop(lambda y: y[0] < 100, lambda y: 2 * y + y[::-1], x)

x = np.ones(4096)
before = jax.jit(lambda x: loop(x)).lower(x).compile()
ours, users = options.compile_tuned(loop, [x], True), jax.jit(loop).lower(x).compile()
print(*("xla_cpu_small_call" in one.as_text() for one in (before, ours, users)), ours(x)[0])
print(options.can_tune_loops())
assert not os.environ["XLA_FLAGS"]
"""


@pytest.mark.parametrize(
    ("damage", "is_tuned"),
    [
        ("", True),
        ("options._OPTIONS['xla_no_such_option'] = True", True),
        ("options._extra_options_message = lambda entries: b'not a message'", False),
        ("options.import_module = lambda name: os", False),
    ],
)
def test_our_kernels_alone_are_tuned_and_survive_another_jax(damage, is_tuned):
    command = [sys.executable, "-c", PROGRAM.format(damage=damage)]
    done = execute(command, XLA_FLAGS="", JAX_PLATFORMS="cpu")
    usual, *found = done.stdout.split()  # From JAX 0.12 on, XLA does so for this loop unasked.
    expected = [str(is_tuned or usual == "True"), usual, "243.0", str(is_tuned)]
    assert (done.returncode, found) == (0, expected)


# With "always", Python's own filter does not hide a repeated warning.
TWO_KERNELS = """
import os, warnings, numpy as np, lyapjax
from lyapjax.compiling.workarounds import options
{setup}
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for size in (2, 3):
        options.compile_tuned(lambda x: 2 * x, [np.ones(size)], True)
for warning in caught:
    print(warning.message)
"""


@pytest.mark.parametrize(
    ("setup", "count"),
    [
        ("", 0),
        ("options.import_module = lambda name: os", 1),
        ("options._extra_options_message = lambda entries: b'not a message'", 1),
        ("options.import_module = lambda name: os; lyapjax.tune_cpu()", 0),
    ],
)
def test_loops_that_cannot_be_tuned_give_one_warning(setup, count):
    command = [sys.executable, "-c", TWO_KERNELS.format(setup=setup)]
    done = execute(command, XLA_FLAGS="", JAX_PLATFORMS="cpu")
    assert done.returncode == 0, done.stderr
    ours = [line for line in done.stdout.splitlines() if line.startswith("lyapjax")]
    assert len(ours) == count
    assert all("a third" in line and "lyapjax.tune_cpu()" in line for line in ours)
