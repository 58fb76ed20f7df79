"""The NumPy back end: batches that the compiled kernels compute from their step."""
