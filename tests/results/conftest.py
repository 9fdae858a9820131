from tests.output.conftest import channel, frame, slab

__all__ = ["channel", "frame", "slab"]
