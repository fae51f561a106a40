"""Linear problems: data = kernel @ model."""
