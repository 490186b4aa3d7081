"""Serial `nogil` numba kernels: arrays in, arrays out.

Numba's disk cache does not see edits in other files, so a kernel calls only helpers of its own file.
"""
