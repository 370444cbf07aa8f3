"""An evolutionary search over collocated paths."""
