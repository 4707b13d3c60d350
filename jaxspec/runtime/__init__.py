"""How one record's code is run: statuses, precision, loops, and batches on devices and threads."""
