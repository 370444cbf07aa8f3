"""One integrator, one Newton method and one continuation. Nothing here knows astronomy."""
