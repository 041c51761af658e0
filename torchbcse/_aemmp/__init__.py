"""AEM-MP as a module: the loop over rounds, its schedules and its checkpoints."""
