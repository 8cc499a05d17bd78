"""The parts of an expression that sum up data over time, such as a regressor's mean and sd.

Each becomes an input of its own, so it keeps its fitted value when a forecast lengthens the data.
"""

from collections.abc import Collection, Iterable, Sequence

from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable

from pymc_is.native.graphs.evaluation import shapes_of
from pymc_is.native.graphs.internals import Shape, Shape_i, TensorSharedVariable


def find_summaries(
    outputs: Sequence[TensorVariable],
    data: Iterable[TensorVariable],
    random: Collection[TensorVariable],
    length: int,
) -> list[TensorVariable]:
    """Return the largest parts that read the values of ``data``, and have no axis of time."""
    reading, closed = set(data), set(random)
    if not reading:
        return []
    for x in ancestors(outputs, blockers=random):
        if isinstance(x, Constant | TensorSharedVariable):
            closed.add(x)
    for node in toposort(outputs, blockers=random):
        # A part that needs a placeholder, such as the signal, cannot be taken out.
        if closed.issuperset(node.inputs):
            closed.update(node.outputs)
        if not (isinstance(node.op, Shape | Shape_i) or reading.isdisjoint(node.inputs)):
            reading.update(node.outputs)
    flat = {
        x
        for x in reading & closed
        if isinstance(x, TensorVariable) and x.owner and x.type.shape[:1] in ((), (1,))
        if all(x.type.broadcastable) or length not in shapes_of([x])[0]
    }
    return [x for x in ancestors(outputs, blockers={*random, *flat}) if x in flat]
