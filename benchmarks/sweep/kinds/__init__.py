"""The kinds of model. To add one, add a module here that has these two names.

``draw(rng)`` returns a `Case`. ``SHARE`` is how many of its models there are in each round.
"""

import importlib
import pkgutil

KINDS = {
    module.name: importlib.import_module(f"{__name__}.{module.name}")
    for module in pkgutil.iter_modules(__path__)
}
