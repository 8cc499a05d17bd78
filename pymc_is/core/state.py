"""Settings that a fit chooses, passed round as a value so that the user's model never changes.

A term keeps its random numbers and its resolution in shared variables, which nothing here sets.
A `State` gives other values for some of them. Graphs take one as an argument, and a term's numeric
methods follow the one that it was `given`.
"""

from copy import copy
from typing import Any, Self

from pymc_is.native.graphs.tape import PRESENT as PRESENT
from pymc_is.native.graphs.tape import State as State
from pymc_is.native.graphs.tape import value_in as value_in


class Adjustable:
    """A term, or a part of one, with settings that the user may have left open."""

    state: State = PRESENT

    def set_by_fits(self) -> dict[str, Any]:
        """Return the shared variables whose values a fit chooses, by their names in a saved fit."""
        return {}

    def given(self, state: State) -> Self:
        """Return a copy with a state's values of `set_by_fits`, or itself if there are none."""
        if not any(shared in state for shared in self.set_by_fits().values()):
            return self
        other = copy(self)
        other.state = {**self.state, **state}
        return other

    def setting(self, shared: Any) -> Any:
        """Return a shared variable's value in the state that this was given."""
        return value_in(self.state, shared)
