"""Where a drift or a diffusion jumps in time, or has a narrow pulse.

An even grid in time can step over a pulse, and so can the finer grid that checks it. So each
method first cuts an interval into pieces on which the functions are smooth. `enclosures` bounds an
expression over a range of times, which no pulse can escape. `features` compiles those bounds for
the parts of the functions that read the time, and `pieces` bisects on them.
"""
