"""From the user's arguments to prepared records: checks, segments, times, gaps and detrending."""
