"""One module per solver, named as `reconstruct(solver=...)` names it."""
