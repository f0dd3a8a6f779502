"""Dense linear algebra, SIMD kernels, threads and scratch memory: the layer under all others."""
