"""The chart of docs/benchmarks.md."""

from pathlib import Path

from matplotlib.figure import Figure

PATH = Path(__file__).parents[1] / "docs" / "pictures" / "speed.png"
STYLES = (("o", "#0072B2"), ("s", "#D55E00"), ("^", "#777777"))


def save(seconds: dict[str, dict[str, float]]) -> None:
    """`seconds` is by study and solver, and leaves out a solver that found no answer."""
    figure = Figure(figsize=(7, 5.5), layout="constrained")
    ax, solvers = figure.subplots(), max(seconds.values(), key=len)
    for solver, (marker, colour) in zip(solvers, STYLES, strict=True):
        points = [(line[solver], k) for k, line in enumerate(seconds.values()) if solver in line]
        ax.plot(*zip(*points, strict=True), marker, color=colour, label=f"{solver} ({len(points)} answers)")
    ax.set_yticks(range(len(seconds)), list(seconds))
    ax.set(xscale="log", xlabel="Time (s)", ylim=(len(seconds) - 0.4, -0.6))
    ax.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    PATH.parent.mkdir(exist_ok=True)
    figure.savefig(PATH, dpi=90)
