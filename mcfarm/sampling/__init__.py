"""Standard normals addressed by seed, stream, path, step and factor."""
