"""The steps of the pipeline. Each takes recordings and gives them back with more known."""
