"""One answer that holds in many situations, found on a working set of a few.

| File          | Job                                                                       |
|---------------|---------------------------------------------------------------------------|
| `rounds`      | Solve on the working set, add the situations that break, and go on        |
| `members`     | The situations in the working set, as one stack                           |
| `narrowest`   | The cases that are members from the start, where ranges are shared out    |
| `examination` | Take an answer to the gate in all the other situations                    |
| `dispatch`    | How that is done for one set of set-points                                |
| `ranges`      | ... and for a box of them                                                 |
| `failures`    | The errors, which name the case and the outage                            |
"""
