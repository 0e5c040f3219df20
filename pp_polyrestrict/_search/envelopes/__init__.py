"""The search for the largest box of active powers that can be proved.

`boxes` has the words that the other files use. `sizing` is the way in.
"""
