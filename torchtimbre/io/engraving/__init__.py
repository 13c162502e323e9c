"""Writing notes as a score."""
