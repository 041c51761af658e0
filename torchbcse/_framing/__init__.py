"""Finding where frames start in a long capture."""
