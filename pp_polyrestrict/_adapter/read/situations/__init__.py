"""What `Situations` reads its cases and outages with.

| File          | Job                                                              |
|---------------|------------------------------------------------------------------|
| `outages`     | The option `outages`, held against the net                       |
| `emergency`   | The N-1 limit columns                                            |
| `severing`    | The net after an outage, from the one that is already converted  |
| `renumbering` | Its readings, where the outage cuts nothing off                  |
| `grouping`    | Which cases have the same limit rows, and so make up one series  |
| `arrays`      | The demand and the held voltages of many cases at once           |
| `steps`       | The same for time steps, with the units' ranges and the prices   |
"""
