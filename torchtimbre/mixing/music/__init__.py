"""What is played: composed lines, and windows of real scores."""
