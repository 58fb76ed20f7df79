"""The compiled kernels again, bit for bit, as TensorFlow ops."""
