"""What the terms that read a bank have in common."""

from typing import Any

from pymc_is.core.state import State
from pymc_is.core.term import Term
from pymc_is.inference.resolution import warn_as_a_fit
from pymc_is.reweighting.bank.bank import Bank


class BankTerm(Term):
    """A term whose error no sampler can remove, since fresh draws would need solves."""

    bank: Bank
    _checked_version = -1

    def sampling_state(self, model: Any) -> State:
        # PyMC asks for a density several times, and for that of copies of the model.
        if self._checked_version != self.bank._version:
            warn_as_a_fit(model)
            self._checked_version = self.bank._version
        return {}
