"""Times lyapjax beside its peers, and writes speed.json, speed.md and speed.png.

Each comparison runs in a new process with no cache, so that compiling is timed and kept apart.
lyapjax runs on JAX's default device, and its peers on the CPU.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.machine import hardware

# "Untuned" is what users get: with no call of tune_cpu().
ONE, TWO = ("--one-core", "--untuned"), ("--untuned",)
# Each comparison in rows.py, and the setting in which it runs.
PLAN = {
    "start_up": TWO,
    "dated_start_up": TWO,
    "vmapped": ("--one-core",),
    "trajectories": ONE,
    "stms": ONE,
    "jacobian_grid": TWO,
    "dated_coasts": ONE,
    "arcs": ONE,
    "halo": ONE,
    "routes": TWO,
    "spiral": TWO,
    "scipy": ONE,
    "tube": TWO,
    "batch_sizes": TWO,
    "arc_counts": TWO,
    "million_coasts": TWO,
    "refined_lanes": TWO,
    "population": TWO,
    "dispersed_samples": TWO,
}
_COMMON = ("work", "peer", "setting", "ours_s", "peer_s", "ratio")


def measure(name: str, flags: tuple[str, ...]) -> list[dict[str, Any]]:
    environment = {
        key: value
        for key, value in os.environ.items()
        if not key.startswith(("JAX_COMP", "LYAPJAX"))
    }
    environment["LYAPJAX_CACHE_DIR"] = ""
    command = [sys.executable, "-m", "benchmarks.rows", name, *flags]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        print(f"{name} failed: {done.stderr.strip().splitlines()[-1:]}", file=sys.stderr)
        return []
    setting = ("one core" if "--one-core" in flags else "all cores") + ", untuned" * (
        "--untuned" in flags
    )
    return [row | {"setting": setting} for row in json.loads(done.stdout.splitlines()[-1])]


def table_line(row: dict[str, Any]) -> str:
    def text(value: Any) -> str:
        return f"{value:.3g}" if isinstance(value, float) else str(value)

    notes = ", ".join(f"{key} {text(value)}" for key, value in row.items() if key not in _COMMON)
    return "| " + " | ".join([*(text(row.get(key, "")) for key in _COMMON), notes]) + " |"


def chart(rows: list[dict[str, Any]], path: Path) -> None:
    rows = [row for row in rows if "ratio" in row][::-1]
    figure = Figure(figsize=(10, 1.2 + 0.42 * len(rows)), layout="constrained")
    ax = figure.add_subplot(xscale="log", xlabel="lyapjax's time over the peer's (less is better)")
    colours = ["#0072b2" if "untuned" in row["setting"] else "#9ecae1" for row in rows]
    bars = ax.barh(
        [f"{row['work']}\n{row['peer']}; {row['setting']}" for row in rows],
        [row["ratio"] for row in rows],
        color=colours,
    )
    ax.bar_label(bars, fmt="%.2g", padding=3)
    ax.axvline(1, color="k", linewidth=1)
    ax.tick_params(axis="y", labelsize="small")
    figure.savefig(path, dpi=110)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/benchmarks"))
    parser.add_argument("--only", nargs="+", choices=list(PLAN), default=list(PLAN))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)

    rows, failed = [], False
    for name in options.only:
        found = measure(name, PLAN[name])
        print(*map(table_line, found), sep="\n", flush=True)
        rows, failed = rows + found, failed or not found
    facts = hardware()
    header = ["| " + " | ".join([*_COMMON, "notes"]) + " |", "|---" * 7 + "|"]
    about = ", ".join(f"{key} {value}" for key, value in facts.items())
    (options.output / "speed.json").write_text(
        json.dumps({"machine": facts, "rows": rows}, indent=1)
    )
    (options.output / "speed.md").write_text(
        "\n".join([about, "", *header, *map(table_line, rows), ""])
    )
    chart(rows, options.output / "speed.png")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
