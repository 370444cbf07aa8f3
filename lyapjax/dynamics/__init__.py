"""The motion with the engine off: systems, frames, forces and dates."""
