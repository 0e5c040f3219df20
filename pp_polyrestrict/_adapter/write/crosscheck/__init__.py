"""The cross-check: pandapower solves an answer from a cold start, and its results are held against ours and the limits.

| File             | Job                                                                        |
|------------------|----------------------------------------------------------------------------|
| `verdict`        | `cross_check` itself                                                       |
| `balanced`       | Finds a copy of the net on which `pp.runpp` agrees                         |
| `three_phase`    | The same for `pp.runpp_3ph`                                                |
| `resting`        | Finds a state in which the regulators really rest                          |
| `controllers`    | Runs and asks copies of pandapower's own controllers                       |
| `limited_gens`   | Confirms a state where `pp.runpp` leaves a gen at a limit without need     |
| `replay`         | Writes an answer into a copy of the net                                    |
| `constant_power` | Keeps a unit's power constant beside a voltage-dependent load              |
| `stand_ins`      | Puts sgens in the place of the gens that were given their reactive power   |
| `starts`         | The cold starts, and the keywords that the user's own call needs           |
| `comparison`     | Our voltages beside pandapower's                                           |
| `tables`         | Reads the user's cells and pandapower's results, apart from the model      |
| `measurements`   | What pandapower's results show for each limit column                       |
| `violations`     | Which of those limits are broken                                           |
"""

from .comparison import AGREEMENT_PU
from .verdict import Checked, NewCurve, cross_check

__all__ = ["AGREEMENT_PU", "Checked", "NewCurve", "cross_check"]
