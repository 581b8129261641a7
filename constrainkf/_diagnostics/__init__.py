"""What the constraints did: reports, summaries, NEES and plots."""
