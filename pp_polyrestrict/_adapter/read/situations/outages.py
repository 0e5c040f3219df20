"""The option `outages`, in the form that `pandapower.contingency` takes."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...._errors import OptionError, name_some
from ...._model.arrays import Mask
from ...check.schema import OUTAGE_TABLES
from ...check.values import is_whole, number, shown
from ..columns import Columns

_NO_LISTS = (str, bytes, Mapping, Iterator)  # a result keeps the labels, so they are read twice
_FORM = '{"line": {"index": [3, 4]}}'


class Outage(NamedTuple):
    """One branch that is out of service, and what is switched after that."""

    et: str
    element: int
    row: int  # in its table
    operated: tuple[int, ...] = ()  # places among the controllable switches

    @property
    def name(self) -> str:
        return f"{self.et} {self.element}"

    def closed(self, present: Mask) -> Mask:
        """The state of the controllable switches after the switching."""
        closed = present.copy()
        closed[list(self.operated)] ^= True
        return closed


def read_outages(columns: Columns, outages: str | Mapping[str, Any]) -> tuple[Outage, ...]:
    """Each outage once, in the order given. "all" stands for each line and transformer in service."""
    if isinstance(outages, str):
        outages = {et: {"index": columns.index(et)[columns(et, "in_service")]} for et in OUTAGE_TABLES}
        if_none = 'outages is "all", but no line or transformer is in service. Leave it out.'
    else:
        if_none = f"outages names no element. Name some, as in {_FORM}, or leave it out."
    found = [outage for et, given in outages.items() for outage in _outages_of(columns, et, given)]
    if not found:
        raise OptionError(if_none)
    return tuple(dict.fromkeys(found))


def _outages_of(columns: Columns, et: Any, given: Any) -> Iterator[Outage]:
    if et not in OUTAGE_TABLES:
        raise OptionError(f"outages has the key {et!r}. Use {', '.join(map(repr, OUTAGE_TABLES))}, as in {_FORM}.")
    index = columns.index(et)
    elements = _elements(et, given)
    rows = index.get_indexer(elements)
    if (rows < 0).any():
        names = name_some(et, elements[rows < 0])
        raise OptionError(f"outages names {names}, which the net does not have. Use the index of net.{et}.")
    is_off = ~columns(et, "in_service")[rows]
    if is_off.any():
        names = name_some(et, elements[is_off])
        raise OptionError(f"outages names {names}, which is out of service already. Leave it out.")
    for element, row in zip(elements.tolist(), rows.tolist(), strict=True):
        yield Outage(et, element, row)


def _elements(et: str, given: Any) -> Any:
    """The labels in one table's entry, as integers."""
    has_form = isinstance(given, Mapping) and list(given) == ["index"]
    if not has_form or isinstance(given["index"], _NO_LISTS) or not np.iterable(given["index"]):
        raise OptionError(f'outages["{et}"] must be a dict with a list under "index" and nothing else, as in {_FORM}.')
    elements = []
    for label in given["index"]:
        value = None if isinstance(label, bool | np.bool_) else number(label)
        if value is None or not is_whole(np.array(value)):
            raise OptionError(f'outages["{et}"] holds {shown(label)}, which is no index. List labels of net.{et}.')
        elements.append(int(value))
    return np.array(elements, np.int64)
