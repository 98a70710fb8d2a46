"""The `fitted` estimator beside its peers, in closed loop through the library."""
