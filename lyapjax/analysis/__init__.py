"""What may go wrong in flight: replanning, missed thrust, dispersions and station-keeping."""
