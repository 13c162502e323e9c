"""Fast paths, reached only through `torchtimbre.functional`."""
