"""A contract under a model, and the plan by which normals become its paths."""
