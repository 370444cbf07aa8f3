"""Mission files, catalogs and results."""
