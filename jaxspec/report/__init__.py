"""What people read and see: summaries, warnings and plots."""
