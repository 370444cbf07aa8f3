"""A direct method for impulses: multiple shooting, with an impulse at every node."""
