"""The pipeline on sound that is still arriving: a few times a second, over a window of the latest."""
