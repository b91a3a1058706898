"""Phase diagrams: where to put points, and what they say about the boundaries."""
