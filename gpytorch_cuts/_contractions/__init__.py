"""Products with the kernel matrix and its factors, on plain tensors."""
