"""Draws the tubes of two Lyapunov orbits and their cuts, and lists where those meet."""

import matplotlib.pyplot as plt

import lyapjax as lj

system = lj.System.named("earth-moon")
first, second = (lj.orbit(system, "lyapunov", point=point, jacobi=3.15) for point in ("L1", "L2"))
moon = lj.Section(x=1 - system.mu, side="-y")

figure, (left, right) = plt.subplots(1, 2, figsize=(13, 5), layout="constrained")
for orbit, kind in ((first, "unstable"), (second, "stable")):
    tube = lj.manifold(orbit, kind, points=1000, until=moon, time=5.5)
    tube.plot(left)
    tube.plot_cut(right)
right.set_ylim(-600, 600)
figure.savefig("tubes.png")

print(*lj.connections(first, second, side="-y"), sep="\n")
