"""Integration, Newton's method, continuation and linear algebra, with no astrodynamics in them."""
