"""From a file to the samples of one record."""
