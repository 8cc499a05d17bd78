"""Terms that know where a search on their values and gradients would give a wrong answer."""

from abc import ABC, abstractmethod

from numpy.typing import NDArray


class MayRefuse(ABC):
    """A term that can refuse a search. Each method gives the cause and the remedy, or None."""

    @abstractmethod
    def why_no_gradient(self, value: NDArray, *inputs: NDArray) -> str | None:
        """Say why the gradient is not that of the value. A search asks at its start and its top."""

    @abstractmethod
    def why_inaccurate(self, value: NDArray, *inputs: NDArray) -> str | None:
        """Say why the value has a large error that is not reported. A search asks at its top."""
