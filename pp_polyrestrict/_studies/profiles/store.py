"""Gather the time steps' results in tables, in whichever order they arrive."""

import sys
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._adapter import as_integers
from ..pipeline.binding import binding_by
from ..pipeline.memory import check_memory
from .result import ProfileResult
from .steps import LIMIT_TABLES, StepResult

_BYTES_PER_CELL = 8
_BYTES_PER_STEP = 1_000  # its status and the limits that bind


class Store:
    """The tables of all steps. Their memory is taken once, at the start."""

    def __init__(self, steps: pd.Index, tables: dict[str, pd.Index]) -> None:
        """`tables` has the column labels of each table, by its name."""
        width = sum(len(labels) for labels in tables.values())
        check_memory(
            f"The result of {len(steps):,} time steps with {width:,} values each",
            len(steps) * (width * _BYTES_PER_CELL + _BYTES_PER_STEP),
            "Pass the profiles in shorter parts, and keep what you need of each.",
        )
        self._steps = steps
        self._labels = tables
        self._cells = {
            name: np.full((len(steps), len(labels)), np.nan, object if name in LIMIT_TABLES else float)
            for name, labels in tables.items()
        }
        self.finished: dict[int, StepResult] = {}

    def add(self, result: StepResult) -> None:
        for name, row in result.rows.items():
            self._cells[name][result.number] = self._shared(row) if name in LIMIT_TABLES else row
        self.finished[result.number] = replace(result, rows={}, findings=[])

    @staticmethod
    def _shared(texts: Any) -> list[Any]:
        """The same few names fill a year's table, so each is kept once."""
        return [sys.intern(text) if type(text) is str else text for text in texts]

    def fields(self) -> dict[str, Any]:
        """The fields of a ProfileResult, with a row for each finished step."""
        numbers = sorted(self.finished)
        results = [self.finished[number] for number in numbers]
        interrupted = len(numbers) < len(self._steps)
        rows = numbers if interrupted else slice(None)  # a slice copies nothing
        index = self._steps[rows]

        tables = {name: pd.DataFrame(self._cells[name][rows], index, labels) for name, labels in self._labels.items()}
        if "positions" in tables:
            tables["positions"] = as_integers(tables["positions"])
        named = {member.name for member in fields(ProfileResult)}
        phases = {name: tables.pop(name) for name in self._labels if name not in named}

        records = [(result.status, result.message, result.cost, result.cross_checked) for result in results]
        return {
            "steps": pd.DataFrame(records, index, ["status", "message", "cost", "cross_checked"]),
            "interrupted": interrupted,
            "binding": binding_by("step", index, [result.binding for result in results]),
            "phases": phases,
            **tables,
        }
