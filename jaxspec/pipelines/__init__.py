"""From a batch of records to its model: which programs run, and in what order."""
