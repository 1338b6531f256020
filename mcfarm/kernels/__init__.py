"""What every compiled kernel is written with: the JIT wrapper, SIMD lanes, exp and log."""
