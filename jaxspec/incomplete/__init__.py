"""Records with missing parts: gaps, outliers, and the unknown trends of pooled segments."""
