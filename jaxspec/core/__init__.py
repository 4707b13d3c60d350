"""What all else stands on: linear algebra, Levinson's recursions, statuses, checks, batches."""
