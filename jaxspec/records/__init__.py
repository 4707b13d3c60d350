"""From the samples of a record to its statistics: detrending, gaps, lags, Burg and orders."""
