"""The states of the switches, as a `Choice`. Each stage is dearer and more exact than the one before.

| File        | Job                                                                        |
|-------------|----------------------------------------------------------------------------|
| `exchange`  | Branch exchange with restarts, on the losses at constant currents          |
| `flows`     | The power flows of many states at once, from that with every switch closed |
| `aims`      | The set-points and the prices at which those are ranked                    |
| `scout`     | A local search on those, which knows the limits and the cost               |
| `proposals` | Which states are solved and proved                                         |
"""

from .flows import ClosedNet
from .proposals import Switching

__all__ = ["ClosedNet", "Switching"]
