"""Models drawn at random, used as a user would use them, and judged against exact answers.

Each module of `kinds` draws a `Case`: a model, its data, and its exact log-likelihood in NumPy and
SciPy. `maximum` and `posterior` maximise and integrate that. `checks` compares the package's
results with theirs, and `judge` gives the verdicts. A model's seed, kind and number fix it, so it
is the same in any run.
"""
