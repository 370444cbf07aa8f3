"""A direct method in equinoctial elements, for spirals of many revolutions."""
