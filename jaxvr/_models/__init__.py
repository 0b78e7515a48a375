"""Models, and the steps and rewards they give the engine."""
