"""How large a schedule may be. All its time steps are in memory at once, in one program."""

from ..._errors import OptionError
from ..._model.problem import Problem
from ..pipeline.memory import check_memory, gigabytes

WAY_OUT = (
    "Schedule a day or a week at a time, and start each part from the last one's soc_percent. "
    "Or use longer steps, or pr.run_profiles if no energy has to be tracked."
)

# The peak memory of a step, measured on radial and meshed nets. It is rounded down, so as to refuse nothing that fits.
_BYTES_PER_STEP = 15_000
_BYTES_PER_NODE = 5_000
_BYTES_PER_SETPOINT = 5_000

# Beyond this, a schedule would take many hours on a machine that had the memory.
MOST_BYTES = 32e9


def check_size(problem: Problem, step_count: int) -> None:
    """Raise an OptionError if so many steps of this problem are too many."""
    network = problem.network
    phases = len(network.phase_names)
    step_bytes = (
        _BYTES_PER_STEP + _BYTES_PER_NODE * phases * len(network) + _BYTES_PER_SETPOINT * len(problem.units.free)
    )
    needed_bytes = step_count * step_bytes
    what = f"A schedule of {step_count:,} time steps on {len(network):,} buses"
    if phases > 1:
        what += " and three phases"
    if needed_bytes > MOST_BYTES:
        raise OptionError(
            f"{what} would take about {gigabytes(needed_bytes)}, and the limit is {gigabytes(MOST_BYTES)}. {WAY_OUT}"
        )
    check_memory(what, needed_bytes, WAY_OUT)
