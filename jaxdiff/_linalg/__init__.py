"""The fast kernels that methods are assembled from."""
