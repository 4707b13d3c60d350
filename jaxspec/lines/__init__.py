"""Finding the lines of a record, taking them out of it, and putting them into its model."""
