"""Run a peer's script with the savings at start and exit that the rheoforge command makes.

These are rare garbage collection, no import of meshio until it is used, and no clean-up at exit.

python peer_launcher.py MODULE [ARGUMENTS]
"""

import gc
import os
import sys
from importlib import import_module
from types import ModuleType


class Deferred(ModuleType):
    """Stands in for a module, and imports it when an attribute is first read.

    `importlib`'s lazy modules would not do, because an `import` statement loads them.
    """

    def __getattr__(self, name: str) -> object:
        if name.startswith("__"):
            raise AttributeError(name)
        if sys.modules[self.__name__] is self:
            del sys.modules[self.__name__]
        return getattr(import_module(self.__name__), name)


if __name__ == "__main__":
    gc.set_threshold(100_000)
    sys.modules["meshio"] = Deferred("meshio")  # only the cylinder needs it
    del sys.argv[0]
    import_module(sys.argv[0]).main()
    sys.stdout.flush()
    os._exit(0)
