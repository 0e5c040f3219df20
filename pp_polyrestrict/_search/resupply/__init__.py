"""The search for the switching that brings supply back after an outage. It proposes, and a judge asks the gate.

| File          | Job                                                                         |
|---------------|-----------------------------------------------------------------------------|
| `supply`      | What a state supplies, along which tree, and with how many operations       |
| `states`      | The estimated limits of a state, and their correction by true power flows   |
| `moves`       | The transfers and the sheddings that may relieve a state, with predictions  |
| `search`      | The best state by the estimate                                              |
| `planning`    | The best state that is proved                                               |
| `connections` | The states that leave the most room for a new connection                    |
"""
