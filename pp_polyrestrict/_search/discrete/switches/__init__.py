"""The states of the switches, as a `Choice`. Each stage is dearer and more exact than the one before.

| File           | Job                                                                     |
|----------------|-------------------------------------------------------------------------|
| `exchange`     | Branch exchange with restarts, on the losses at constant currents       |
| `compensation` | The linear network in many states, from that with every switch closed   |
| `flows`        | The power flows of those states                                         |
| `aims`         | The set-points and the prices at which they are ranked                  |
| `scout`        | A local search on that ranking, which knows the limits and the cost     |
| `proposals`    | Which states are solved and proved                                      |
"""

from .flows import ClosedNet
from .proposals import Switching

__all__ = ["ClosedNet", "Switching"]
