"""The running service beside its peers, on the same readings and one BLAS thread."""
