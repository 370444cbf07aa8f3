"""The indirect method: Pontryagin's maximum principle, solved by multiple shooting."""
