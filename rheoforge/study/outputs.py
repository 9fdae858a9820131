"""The numbers of a summary, as `rheoforge.results.outputs` lists them."""

from rheoforge.results.outputs import Output, outputs_of, scales_of, volume_of

__all__ = ["Output", "outputs_of", "scales_of", "volume_of"]
