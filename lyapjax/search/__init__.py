"""The global search, which finds routes by a direct method and finishes the best by shooting."""
