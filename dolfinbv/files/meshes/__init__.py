"""Reading meshes, with their named groups."""
