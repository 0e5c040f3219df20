"""Time, memory and tables."""

import contextlib
import ctypes
import gc
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

BEST_SETTINGS = {
    "calculate_voltage_angles": False,
    "PDIPM_COSTTOL": 1e-10,
    "PDIPM_GRADTOL": 1e-10,
    "PDIPM_COMPTOL": 1e-10,
}


@dataclass(frozen=True)
class Measured:
    value: Any
    seconds: float
    megabytes: float


def _status_mb(name: str) -> float:
    return int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e3


def measure(call: Callable[[], Any], repeats: int = 3) -> Measured:
    """The least processor time of a few runs, and how far the first raised the resident memory (Linux only)."""
    before = peak = np.nan
    gc.collect()
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before = _status_mb("VmRSS")
    times: list[float] = []
    while len(times) < repeats and sum(times) < 6:
        began = time.process_time()
        value = call()
        times.append(time.process_time() - began)
        if len(times) == 1 and np.isfinite(before):
            peak = _status_mb("VmHWM")
    return Measured(value, min(times), peak - before)


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def geometric_mean(values: list[float]) -> float:
    return float(np.exp(np.mean(np.log(values))))
