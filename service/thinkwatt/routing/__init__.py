"""What a task costs on each model, and the cheapest feasible choice."""
