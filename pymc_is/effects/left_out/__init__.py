"""Each observation's density, and a draw of it, given all the other observations.

A row depends on the effects only through its *signals*, the few linear predictors that its density
and its distribution's arguments read. Their law given the other rows is the row's *cavity*, which
is their posterior divided by the row's density f. So p(y | the others) = 1 / E[1 / f].

`observations` finds the signals, and draws an observation from them. `rows` extends the joint
density for the three ways to a cavity, among which `prediction` chooses:

1. `division` gets all of them from one pass of quadrature, by the formulas of `moments`.
2. A row whose cavity lies beyond the nodes is really left out, one from each group at a time.
3. Where that would take many passes, expectation propagation proposes, and the second way checks.
"""
