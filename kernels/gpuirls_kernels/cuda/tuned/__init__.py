"""The kernels for cards that have FP64 tensor cores. Each does the work of a plain kernel, which every card can run."""
