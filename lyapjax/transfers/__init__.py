"""What users call and get: `transfer`, `refine` and `Transfer`."""
