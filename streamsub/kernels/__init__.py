"""Serial `nogil` numba kernels: arrays in, arrays out.

Compiled code checks no bounds. So each kernel first checks its arrays' shapes and the indices in them, and
raises ValueError for what it could not use safely. Any floating-point value is safe.
"""
