"""Panels: many independent units in one term, each with its own copy of the states.

The model is assembled for a single unit, by the code that assembles any other term. `sources` and
`inputs` say where that unit's arguments come from, and `assembly` lays the systems of all units end
to end. `likelihood` runs the estimator's own kernel on each unit in turn, in compiled code, so a
panel is the sum of its units' separate terms. Results are those of each unit, side by side.
"""
