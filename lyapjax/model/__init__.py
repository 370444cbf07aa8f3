"""Systems, spacecraft and the equations of motion."""
