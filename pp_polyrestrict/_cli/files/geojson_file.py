"""A table by bus as GeoJSON, as RFC 7946 has it: points in longitude and latitude."""

import json
import math
import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..._adapter import number, numbers
from ..._errors import PolyrestrictWarning, name_some
from .csv_file import with_names
from .guards import FileError

Places = dict[float | None, tuple[float, float]]  # longitude and latitude, by bus

_MOST_LONGITUDE = 180.0
_MOST_LATITUDE = 90.0
_KM_PER_DEGREE = 111.2
_MOST_STRETCH = 3.0  # a line is no shorter than the distance between its ends, but a length may be a rough one

_SCHEMATIC = (
    "The buses lie {stretch:.0f} times further apart than the lines are long, so net.bus.geo seems to hold a drawing. "
    "The map takes it as longitude and latitude all the same."
)


def bus_places(net: pp.pandapowerNet) -> Places:
    """The buses that have coordinates. This raises an error if there are none, or if they are no degrees."""
    cells = net.bus.get("geo", pd.Series(dtype=object))
    places = {number(bus): place for bus, cell in cells.items() if (place := _place(cell)) is not None}
    if not places:
        raise FileError("The net has no coordinates, so there is no map. Fill net.bus.geo, or write a .csv file.")
    for bus, (x, y) in places.items():
        if abs(x) > _MOST_LONGITUDE or abs(y) > _MOST_LATITUDE:
            raise FileError(
                f"bus {bus:.0f} is at ({x:.10g}, {y:.10g}), which is no longitude and latitude, as GeoJSON needs. "
                "Convert net.bus.geo to EPSG:4326, or write a .csv file."
            )
    stretch = _stretch(net, places)
    if stretch > _MOST_STRETCH:
        warnings.warn(_SCHEMATIC.format(stretch=stretch), PolyrestrictWarning, stacklevel=1)
    return places


def _place(cell: Any) -> tuple[float, float] | None:
    """The point in a cell of `geo`. A busbar is drawn as a line, and has its middle."""
    try:
        geometry = cell if isinstance(cell, Mapping) else json.loads(cell)
        x, y = np.atleast_2d(np.array(geometry["coordinates"], float)).mean(axis=0)[:2]
        return (float(x), float(y)) if np.isfinite([x, y]).all() else None
    except (ValueError, KeyError, TypeError):
        return None


def _stretch(net: pp.pandapowerNet, places: Places) -> float:
    """The median over the lines of the distance between their ends over their length."""
    lines = net.line.reindex(columns=["from_bus", "to_bus", "length_km"])
    ratios = []
    for start, end, length_km in numbers(lines.to_numpy(object))[0]:
        if start in places and end in places and length_km > 0:
            east, north = np.subtract(places[end], places[start])
            east *= math.cos(math.radians(places[start][1]))
            ratios.append(_KM_PER_DEGREE * math.hypot(east, north) / length_km)
    return float(np.median(ratios)) if ratios else 0.0


def geojson_text(table: pd.DataFrame, net: pp.pandapowerNet, places: Places) -> str:
    """A feature on each line. A bus with no coordinates has no geometry."""
    unplaced = [bus for bus in table.index if bus not in places]
    if unplaced:
        text = f"The map has no point for {name_some('bus', unplaced)}, for want of coordinates. Fill net.bus.geo."
        warnings.warn(text, PolyrestrictWarning, stacklevel=1)
    rows = with_names(table, net)
    features = [_feature(rows.columns.tolist(), row, places) for row in rows.itertuples(index=False)]
    lines = ",\n".join(json.dumps(feature, ensure_ascii=False, allow_nan=False) for feature in features)
    return f'{{"type": "FeatureCollection", "features": [\n{lines}\n]}}'


def _feature(names: Sequence[str], row: Sequence[Any], places: Places) -> dict[str, Any]:
    properties = dict(zip(names, map(_json_value, row), strict=True))
    bus = properties["bus"]
    geometry = {"type": "Point", "coordinates": list(places[bus])} if bus in places else None
    return {"type": "Feature", "id": bus, "geometry": geometry, "properties": properties}


def _json_value(value: Any) -> Any:
    """JSON has no infinity, so a capacity that nothing limits is null."""
    if pd.isna(value):
        return None
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return float(value) if math.isfinite(value) else None
    return str(value)
